export {
  type CreateConfirmationOptions,
  createConfirmationToken,
  type ReadConfirmationOptions,
  readConfirmationToken,
} from './confirmation.js';
export { findAddresses, type FindOptions } from './find-addresses.js';
export type { MailResolver } from './mail-dns.js';
export type { ProbeOptions, VerifierOptions } from './options.js';
export type { Verdict, Verification, VerificationReason } from './verification.js';
export { Verifier } from './verifier.js';
