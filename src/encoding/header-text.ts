import { encodeWords, type WordEncoding } from './encoded-words.js';
import { quotedString } from './escapes.js';

/** RFC 2047 §2 for a line with an encoded word, and within the advice of RFC 5322 §2.1.1 for any other. */
const LINE_LENGTH = 76;
/** Leaves room for a field's name, and for quoting, within the 998 octets of a line. */
const LONGEST_PLAIN_WORD = 400;
const NOT_PLAIN = /[^ -~]|=\?/;
// Readers trim and collapse such spaces unless they are encoded.
const FRAGILE_SPACE = /^ | $| {2}/;
const ATOMS = /^[\w!#$%&'*+/=?^`{|}~ -]+$/;

/** One header field with its CRLF. It folds only between tokens, and the first stays on the name's line. */
export function foldField(name: string, tokens: readonly string[]): string {
  let field = `${name}:`;
  let column = field.length;
  for (const [index, token] of tokens.entries()) {
    if (index > 0 && column + 1 + token.length > LINE_LENGTH) {
      field += '\r\n';
      column = 0;
    }
    field += ` ${token}`;
    column += 1 + token.length;
  }
  return `${field}\r\n`;
}

/** The room that a field's name leaves on its first line. */
export function roomAfter(name: string): number {
  return LINE_LENGTH - name.length - 2;
}

/** Free text, such as a subject, as tokens. The span from the first word that needs it to the last is encoded. */
export function textTokens(text: string, firstLength?: number, encoding?: WordEncoding): string[] {
  if (FRAGILE_SPACE.test(text)) return encodeWords(text, encoding, firstLength);
  const words = text.split(' ');
  const first = words.findIndex(needsEncoding);
  if (first < 0) return words;
  const end = words.findLastIndex(needsEncoding) + 1;
  const encoded = encodeWords(words.slice(first, end).join(' '), encoding, first === 0 ? firstLength : undefined);
  return [...words.slice(0, first), ...encoded, ...words.slice(end)];
}

/** A display name as tokens: atoms, a quoted string, or encoded words, which may not stand in quotes (RFC 2047 §5). */
export function phraseTokens(phrase: string, firstLength?: number): string[] {
  const words = phrase.split(' ');
  if (FRAGILE_SPACE.test(phrase) || words.some(needsEncoding)) return encodeWords(phrase, undefined, firstLength);
  return ATOMS.test(phrase) ? words : quotedString(phrase).split(' ');
}

function needsEncoding(word: string): boolean {
  return word.length > LONGEST_PLAIN_WORD || NOT_PLAIN.test(word);
}
