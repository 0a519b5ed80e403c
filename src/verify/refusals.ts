import { MailError, type Reply } from '../errors/mail-error.js';
import { classifyReply, type ReplyKind, type ReplyStage } from '../smtp/classify.js';
import type { Finding, VerificationReason } from './verification.js';

const REASONS: Record<ReplyKind, VerificationReason> = {
  accepted: 'accepted',
  'no-such-user': 'no-such-user',
  disabled: 'disabled',
  'mailbox-full': 'mailbox-full',
  'mailbox-busy': 'rate-limited',
  // The syntax and the domain have passed our own checks, so this may be the server's fault.
  'bad-address': 'refused',
  restricted: 'refused',
  blocked: 'blocked',
  'login-required': 'blocked',
  'quota-spent': 'rate-limited',
  'relay-denied': 'relay-denied',
  'too-large': 'refused',
  'rate-limited': 'rate-limited',
  greylisted: 'greylisted',
  temporary: 'temporary-failure',
  unclear: 'refused',
};

export function findingOfReply(reply: Reply, stage: ReplyStage): Finding {
  return { reason: REASONS[classifyReply(reply, stage)], reply };
}

/** `signal` is the deadline under which the step failed. */
export function findingOfError(error: unknown, stage: ReplyStage, signal: AbortSignal): Finding {
  if (!(error instanceof MailError) || error.code === 'INVALID_OPTIONS') throw error;
  if (error.reply && error.reply.code >= 400) return findingOfReply(error.reply, stage);
  if (signal.aborted || error.code === 'TIMEOUT') return { reason: 'timeout' };
  return { reason: error.code === 'UNSUPPORTED' && stage !== 'greeting' ? 'no-smtputf8' : 'unreachable' };
}

/** Greylisting is often not called by its name. */
export function mayBeGreylisting({ reason }: Finding): boolean {
  return reason === 'greylisted' || reason === 'temporary-failure';
}
