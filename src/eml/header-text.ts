import { textTokens } from '../encoding/header-text.js';
import { MailError } from '../errors/mail-error.js';
import { decodeText } from './charsets.js';
import type { Warn } from './warnings.js';

/** RFC 2047 §2, at any length and with spaces in the text, as real mail has it. */
export const ENCODED_WORD = /=\?([^?\s]+)\?([BbQq])\?([^?]*)\?=/g;

/**
 * Unfolds a header's value and decodes its RFC 2047 encoded words.
 *
 * @example
 * decodeHeader('=?UTF-8?Q?Gr=C3=BC=C3=9Fe?='); // 'Grüße'
 */
export function decodeHeader(text: string): string {
  if (typeof text !== 'string') throw new MailError('INVALID_INPUT', 'decodeHeader takes a string.');
  return decodeWords(unfold(text), () => {});
}

/**
 * Writes text for a header such as Subject, on one line, with UTF-8 encoded words where it needs them.
 * Without `encoding`, it takes the shorter one.
 *
 * @example
 * encodeHeader('Grüße', 'Q'); // '=?UTF-8?Q?Gr=C3=BC=C3=9Fe?='
 */
export function encodeHeader(text: string, encoding?: 'B' | 'Q'): string {
  if (typeof text !== 'string' || ![undefined, 'B', 'Q'].includes(encoding)) {
    throw new MailError('INVALID_INPUT', "encodeHeader takes a string and, if you wish, 'B' or 'Q'.");
  }
  return textTokens(text, undefined, encoding).join(' ');
}

function unfold(text: string): string {
  return text.replace(/\r?\n(?=[ \t])/g, '');
}

/** Senders split a character between two words, so the bytes of neighbours are joined before the charset is decoded. */
export function decodeWords(text: string, warn: Warn): string {
  if (!text.includes('=?')) return text;
  let decoded = '';
  let run: Buffer[] = [];
  let runCharset = '';
  let position = 0;
  const endRun = (): void => {
    if (run.length > 0) decoded += decodeText(Buffer.concat(run), runCharset, warn);
    run = [];
  };
  for (const word of text.matchAll(ENCODED_WORD)) {
    const between = text.slice(position, word.index);
    // RFC 2231 §5: a language may follow the charset.
    const charset = word[1]!.split('*')[0]!.toLowerCase();
    const isNeighbour = run.length > 0 && !/[^ \t]/.test(between);
    const bytes = word[2]!.toUpperCase() === 'B' ? Buffer.from(word[3]!, 'base64') : decodeQ(word[3]!);
    if (!isNeighbour || charset !== runCharset || startsAfresh(bytes, charset)) endRun();
    if (!isNeighbour) decoded += between;
    run.push(bytes);
    runCharset = charset;
    position = word.index + word[0].length;
  }
  endRun();
  return decoded + text.slice(position);
}

/** Joined to the word before, UTF-7 would continue its base64, and a byte-order mark would become text. */
function startsAfresh(bytes: Buffer, charset: string): boolean {
  return /utf-?7$/.test(charset) || (/^utf-?16/.test(charset) && /^(feff|fffe)/.test(bytes.toString('hex', 0, 2)));
}

function decodeQ(payload: string): Buffer {
  const octets = Buffer.from(payload.replaceAll('_', ' ')).toString('latin1');
  const toOctet = (_escape: string, hex: string): string => String.fromCharCode(Number.parseInt(hex, 16));
  return Buffer.from(octets.replace(/=([\da-f]{2})/gi, toOctet), 'latin1');
}
