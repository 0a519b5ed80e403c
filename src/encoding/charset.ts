import { createRequire } from 'node:module';
import type Iconv from 'iconv-lite';
import { quote } from '../errors/wording.js';
import { Invalid } from '../validation/input.js';

const ASCII_PROBE = 'Az09=\r\n';
// iconv-lite knows these as names, but they are no charsets, or map to another one without saying so.
const NOT_CHARSETS = /^(binary|base64|hex|cesu-?8|\d+)$/;

let loadedIconv: typeof Iconv | undefined;

/** The registered name, since readers do not know the spellings that iconv-lite forgives, such as `win1252`. */
export function charsetLabel(name: string): string {
  return name
    .toLowerCase()
    .replace(/^utf_?8$/, 'utf-8')
    .replace(/^(us_?)?ascii$/, 'us-ascii')
    .replace(/^latin[-_]?1$/, 'iso-8859-1')
    .replace(/^iso[-_]?8859[-_]?(\d+)$/, 'iso-8859-$1')
    .replace(/^(?:cp|win|windows)[-_]?(125\d|874)$/, 'windows-$1')
    .replace(/^(sjis|shift-?jis)$/, 'shift_jis')
    .replace(/^(euc|koi8)_?(jp|kr|r|u)$/, '$1-$2');
}

/** Encodes text, and refuses rather than write `?` for a character that the charset lacks. */
export function encodeText(text: string, charset: string): Buffer {
  if (charset === 'utf-8') return Buffer.from(text);
  // Required, not imported: its tables are heavy, and a constructor cannot wait.
  const iconv = loadIconv();
  if (!/^[\w.-]+$/.test(charset) || NOT_CHARSETS.test(charset) || !iconv.encodingExists(charset)) {
    throw new Invalid(`${quote(charset)} is not a charset that postwire can write; use 'utf-8'`);
  }
  // RFC 2046 §4.1.1: a line break in text is the two octets CR and LF, which rules out UTF-16.
  if (iconv.encode(ASCII_PROBE, charset).toString('latin1') !== ASCII_PROBE) {
    throw new Invalid(`mail cannot carry text in ${charset}; use 'utf-8'`);
  }
  const survives = (sample: string): boolean => iconv.decode(iconv.encode(sample, charset), charset) === sample;
  if (survives(text) && !text.includes('\ufffd')) return iconv.encode(text, charset);
  // macOS writes é as e and an accent, where these charsets have one character.
  const composed = text.normalize();
  if (composed !== text) return encodeText(composed, charset);
  const missing = [...new Set(text)].find((character) => !survives(character)) ?? '\ufffd';
  throw new Invalid(`${charset} has no character ${quote(missing)}; use 'utf-8'`);
}

/** iconv-lite is large, so it is loaded only when some text is not UTF-8. */
export function loadIconv(): typeof Iconv {
  return (loadedIconv ??= createRequire(import.meta.url)('iconv-lite') as typeof Iconv);
}
