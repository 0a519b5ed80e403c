import { hash } from 'node:crypto';

/**
 * The part before the `@` of a reader's Message-ID, where `key` is the reader's `Address.key`. It is the same in every
 * run, so a mailbox can drop a copy that was resent in doubt, and a bounce can be traced to its reader.
 */
export function messageIdHashOf(id: string, key: string): string {
  return hash('sha256', JSON.stringify([id, key])).slice(0, 32);
}
