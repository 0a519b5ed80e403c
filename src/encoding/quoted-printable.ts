import { encode, wrap } from 'libqp';

export const SOFT_BREAK = '=\r\n';

/**
 * Encodes bytes whose line ends are already CRLF. Lines stop one short of the 76 characters of RFC 2045 §6.7,
 * so a `SOFT_BREAK` may follow the result: to join two of them, or to end a message without adding a line end.
 */
export function encodeQuotedPrintable(bytes: Buffer): string {
  return wrap(encode(bytes), 75);
}
