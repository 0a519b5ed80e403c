// A token is `version.payload.signature`, and safe in a URL as it is. It is signed, not encrypted: anyone can read its fields.
import { createHmac, type KeyObject, timingSafeEqual } from 'node:crypto';
import { MailError } from '../errors/mail-error.js';
import { type Input, Invalid } from '../validation/input.js';

/** Tokens live on in mailboxes, so every version that was released must keep opening. */
const VERSION = '1';
/** 144 bits, which base64 writes without spare ones. */
const SIGNATURE_BYTES = 18;
const FORM = /^(\d{1,3})\.([\w-]{1,8192})\.([\w-]{24})$/;

/** What a token is good for. It is signed but not carried, so the reader must name the same. */
interface TokenScope {
  /** Ours, and apart from `purpose` so that no purpose of a user's can pass for another kind. */
  kind: 'unsubscribe' | 'confirmation';
  purpose?: string;
}

/** A text that has been through `readSecret`, or a key made from its UTF-8 bytes, which signs the same and is quicker. */
export type Secret = string | KeyObject;

/** `expiresAt` is in milliseconds since 1970. */
export function signToken(
  fields: readonly string[],
  options: TokenScope & { secret: Secret; expiresAt?: number },
): string {
  const payload = Buffer.from(JSON.stringify([options.expiresAt ?? null, ...fields])).toString('base64url');
  return `${VERSION}.${payload}.${signatureOf(payload, options, options.secret)}`;
}

/** The fields of a token that one of `secrets` signed. Throws `TOKEN_INVALID` or `TOKEN_EXPIRED`. */
export function readToken(token: unknown, options: TokenScope & { secrets: readonly string[] }): string[] {
  const [, version, payload = '', signature = ''] = (typeof token === 'string' && FORM.exec(token)) || [];
  if (version === undefined) throw invalid('it is not a whole token; the link may have been cut short');
  if (version !== VERSION) throw invalid('it is of a version that this postwire does not read');
  const isSignedBy = (secret: string): boolean =>
    timingSafeEqual(Buffer.from(signature), Buffer.from(signatureOf(payload, options, secret)));
  if (!options.secrets.some(isSignedBy)) throw invalid('it was changed, or made with another secret or purpose');

  const [expiresAt, ...fields] = JSON.parse(Buffer.from(payload, 'base64url').toString()) as [
    number | null,
    ...string[],
  ];
  if (expiresAt !== null && Date.now() >= expiresAt) {
    throw new MailError('TOKEN_EXPIRED', 'The token has expired. Ask for a new link.');
  }
  return fields;
}

function signatureOf(payload: string, { kind, purpose = '' }: TokenScope, secret: Secret): string {
  const signed = JSON.stringify(['postwire', VERSION, kind, purpose, payload]);
  return createHmac('sha256', secret).update(signed).digest().toString('base64url', 0, SIGNATURE_BYTES);
}

function invalid(reason: string): MailError {
  return new MailError('TOKEN_INVALID', `The token is not valid: ${reason}.`);
}

/** RFC 2104 §3: a key shorter than the hash weakens it, and anyone with a token can guess at the key offline. */
const MIN_SECRET_LENGTH = 32;

/** A parser for the option that holds the secret to sign with. */
export function readSecret(value: unknown): string {
  if (typeof value === 'string' && value.length >= MIN_SECRET_LENGTH) return value;
  throw new Invalid(
    `must be a string of at least ${MIN_SECRET_LENGTH} characters; make one with: openssl rand -hex 32`,
  );
}

/** Reads the required option `secrets`: the current one, and earlier ones whose tokens should still hold. */
export function readSecrets(input: Input): string[] {
  const secrets = input.raw('secrets');
  if (Array.isArray(secrets) && secrets.length > 0) {
    return input.list('secrets', (secret, name) => input.attempt(name, secret, readSecret));
  }
  input.report('secrets', 'must be an array of at least one secret');
  return [];
}
