// Writes any text as a header value: folded, and as encoded words where it is not plain ASCII. The other files of this
// folder encode bodies, as quoted-printable or base64 and in a legacy charset.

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

type WordEncoding = 'B' | 'Q';

/** An encoded word may not be longer (RFC 2047 §2). */
const MAX_WORD_LENGTH = 75;
const FRAME_LENGTH = '=?UTF-8?Q??='.length;
const LONGEST_Q_CHARACTER = 12;
// The strictest set, that of a display name (RFC 2047 §5(3)), is right everywhere.
const PLAIN_IN_Q = /[A-Za-z0-9!*+/-]/;
/** Each byte as the Q encoding writes it. A newsletter encodes each reader's name, and a table is quicker than `escapeBytes`. */
const Q_FORMS = Array.from({ length: 256 }, (_, byte) => {
  const character = String.fromCharCode(byte);
  if (character === ' ') return '_';
  return PLAIN_IN_Q.test(character) ? character : `=${byte.toString(16).toUpperCase().padStart(2, '0')}`;
});

/**
 * Writes all of `text` as encoded words, to be joined by white space. Each holds whole characters, and a space of the
 * text always lies inside a word, because space between two of them vanishes (RFC 2047 §5, §6.2).
 */
export function encodeWords(text: string, encoding = shorterEncoding(text), firstLength = MAX_WORD_LENGTH): string[] {
  const words: string[] = [];
  let room = capacity(encoding, firstLength);
  for (let start = 0; start < text.length; room = capacity(encoding, MAX_WORD_LENGTH)) {
    const end = endOfWord(text, start, encoding, room);
    words.push(`=?UTF-8?${encoding}?${encodePayload(text.slice(start, end), encoding)}?=`);
    start = end;
  }
  return words;
}

function shorterEncoding(text: string): WordEncoding {
  const bytes = Buffer.byteLength(text);
  let escaped = bytes;
  for (let at = 0; at < text.length; at++) if (!isEscapedInQ(text.charCodeAt(at))) escaped--;
  return escaped * 6 <= bytes ? 'Q' : 'B';
}

function isEscapedInQ(point: number): boolean {
  return point >= 0x80 || Q_FORMS[point]!.length > 1;
}

/** Returns how much fits in one encoded word: characters for the Q encoding, and bytes for B. */
function capacity(encoding: WordEncoding, wordLength: number): number {
  const characters = Math.max(Math.min(wordLength, MAX_WORD_LENGTH) - FRAME_LENGTH, LONGEST_Q_CHARACTER);
  return encoding === 'Q' ? characters : Math.floor(characters / 4) * 3;
}

/** Prefers to end after a space, for the readers that wrongly show a gap between two encoded words. */
function endOfWord(text: string, start: number, encoding: WordEncoding, room: number): number {
  let afterSpace = start;
  for (let at = start; at < text.length;) {
    const point = text.codePointAt(at)!;
    const bytes = point < 0x80 ? 1 : point < 0x800 ? 2 : point < 0x10000 ? 3 : 4;
    room -= encoding === 'Q' && isEscapedInQ(point) ? bytes * 3 : bytes;
    if (room < 0) return afterSpace > start ? afterSpace : at;
    at += bytes === 4 ? 2 : 1;
    if (point === 0x20) afterSpace = at;
  }
  return text.length;
}

function encodePayload(text: string, encoding: WordEncoding): string {
  const bytes = Buffer.from(text);
  if (encoding === 'B') return bytes.toString('base64');
  let payload = '';
  for (const byte of bytes) payload += Q_FORMS[byte];
  return payload;
}

const LONGEST_QUOTED_VALUE = 255;
const SECTION_LENGTH = 50;

function fitsInQuotes(value: string): boolean {
  return value.length <= LONGEST_QUOTED_VALUE && !/[^ -~]|=\?|^ | $| {2}/.test(value);
}

/** A MIME parameter as one quoted value or as RFC 2231 sections, which the caller separates with semicolons. */
export function parameterSections(name: string, value: string): string[] {
  if (fitsInQuotes(value)) return [`${name}=${quotedString(value)}`];
  // Many readers look for encoded words after they have undone RFC 2231, and would show another name than this one.
  if (/=\?[^?]*\?[bq]\?/i.test(value)) return [legacyParameterTokens(name, value).join('\r\n ')];
  // RFC 2231 §4.1: the charset stands in the first section only, and every section is starred.
  const sections = ["UTF-8''"];
  for (const character of value) {
    const escaped = percentEncode(character);
    if (sections.at(-1)!.length + escaped.length > SECTION_LENGTH) sections.push(escaped);
    else sections[sections.length - 1] += escaped;
  }
  if (sections.length === 1) return [`${name}*=${sections[0]}`];
  return sections.map((section, index) => `${name}*${index}*=${section}`);
}

/** A parameter as tokens with encoded words in quotes. No RFC allows it, but some Outlook and QQ versions read nothing else. */
export function legacyParameterTokens(name: string, value: string): string[] {
  if (fitsInQuotes(value)) return [`${name}=${quotedString(value)}`];
  return `${name}="${encodeWords(value, 'B', 64).join(' ')}"`.split(' ');
}

/** Writes each UTF-8 byte of `text` as `marker` and two upper-case hexadecimal digits. */
export function escapeBytes(text: string, marker: string): string {
  return Buffer.from(text).toString('hex').toUpperCase().replace(/../g, `${marker}$&`);
}

/** Percent-encodes all but the unreserved characters of RFC 3986. `encodeURIComponent` leaves `'()*` and can throw. */
export function percentEncode(text: string): string {
  return text.replace(/[^\w.~-]+/g, (run) => escapeBytes(run, '%'));
}

/** Puts text in quotes, and escapes what needs it (RFC 5322 §3.2.4). */
export function quotedString(text: string): string {
  return `"${text.replace(/["\\]/g, '\\$&')}"`;
}
