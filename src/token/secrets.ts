import { type Input, Invalid } from '../checking/input.js';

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
