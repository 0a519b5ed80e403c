import { Address, type AddressInput } from '../address/address.js';
import { readSecret, readSecrets, readToken, signToken } from '../token/token.js';
import { type Input, readInput } from '../validation/input.js';

const DEFAULT_LIFE_MS = 30 * 60_000;
const MAX_LIFE_MS = 366 * 24 * 60 * 60_000;

export interface CreateConfirmationOptions {
  /** The secret has at least 32 characters. */
  secret: string;
  /** What the token is good for, such as `'signup'`. The reader must name the same. */
  purpose: string;
  /** 30 minutes by default, and a year at most. */
  expiresInMs?: number;
}

export interface ReadConfirmationOptions {
  /** The current secret, and earlier ones whose tokens should still hold. */
  secrets: readonly string[];
  purpose: string;
}

/**
 * A token for a link that proves its reader gets mail at `address`. It is signed, not encrypted, and safe in a URL.
 *
 * @example
 * const token = createConfirmationToken('ann@example.net', { secret, purpose: 'signup' });
 */
export function createConfirmationToken(address: AddressInput, options: CreateConfirmationOptions): string {
  const shape = { known: ['secret', 'purpose', 'expiresInMs'] };
  const signing = readInput('INVALID_OPTIONS', 'token options', options, shape, (input) => {
    input.require('secret');
    return {
      secret: input.parse('secret', readSecret)!,
      purpose: readPurpose(input),
      expiresAt: Date.now() + (input.integer('expiresInMs', 1, MAX_LIFE_MS) ?? DEFAULT_LIFE_MS),
    };
  });
  return signToken([Address.parse(address).address], { kind: 'confirmation', ...signing });
}

/** The address that a token was made for, without a name. Throws `TOKEN_INVALID` or `TOKEN_EXPIRED`. */
export function readConfirmationToken(token: string, options: ReadConfirmationOptions): Address {
  const scope = readInput('INVALID_OPTIONS', 'token options', options, { known: ['secrets', 'purpose'] }, (input) => ({
    secrets: readSecrets(input),
    purpose: readPurpose(input),
  }));
  const [address = ''] = readToken(token, { kind: 'confirmation', ...scope });
  return Address.parse({ address });
}

function readPurpose(input: Input): string | undefined {
  input.require('purpose');
  const purpose = input.string('purpose');
  return purpose === '' ? input.report('purpose', "must say what the token is for, such as 'signup'") : purpose;
}
