import { Address } from '../address/address.js';
import { readToken, signToken } from '../token/token.js';

/** Who asked to leave which list, and from which issue of it. */
export interface UnsubscribeEvent {
  address: Address;
  /** Without its label, as in `news.example.com`. */
  listId: string;
  newsletterId: string;
}

/** It never expires: a reader may come back to an old issue to leave. */
export function createUnsubscribeToken({ address, listId, newsletterId }: UnsubscribeEvent, secret: string): string {
  return signToken([address.address, listId, newsletterId], { kind: 'unsubscribe', secret });
}

export function readUnsubscribeToken(token: unknown, secrets: readonly string[]): UnsubscribeEvent {
  const [address = '', listId = '', newsletterId = ''] = readToken(token, { kind: 'unsubscribe', secrets });
  return { address: Address.parse({ address }), listId, newsletterId };
}
