import { escapeBytes } from './escapes.js';

export type WordEncoding = 'B' | 'Q';

/** RFC 2047 §2. */
const MAX_WORD_LENGTH = 75;
const FRAME_LENGTH = '=?UTF-8?Q??='.length;
const LONGEST_Q_CHARACTER = 12;
// The strictest set, that of a display name (RFC 2047 §5(3)), is right everywhere.
const ESCAPED_IN_Q = /[^A-Za-z0-9!*+/ -]+/g;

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
  const escaped = Buffer.byteLength(text) - text.replace(ESCAPED_IN_Q, '').length;
  return escaped * 6 <= Buffer.byteLength(text) ? 'Q' : 'B';
}

/** In characters for Q, in bytes for B. */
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
    room -= encoding === 'Q' && text[at]!.search(ESCAPED_IN_Q) === 0 ? bytes * 3 : bytes;
    if (room < 0) return afterSpace > start ? afterSpace : at;
    at += bytes === 4 ? 2 : 1;
    if (point === 0x20) afterSpace = at;
  }
  return text.length;
}

function encodePayload(text: string, encoding: WordEncoding): string {
  if (encoding === 'B') return Buffer.from(text).toString('base64');
  return text.replace(ESCAPED_IN_Q, (run) => escapeBytes(run, '=')).replaceAll(' ', '_');
}
