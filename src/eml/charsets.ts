import { isAscii, isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';
import { decode, normalizeCharset } from 'libmime/lib/charset.js';
import { quote } from '../errors/wording.js';
import type { Warn } from './warnings.js';

const NO_LABEL = /^((us-?)?ascii|7bit|ansi_x3.4-1968|)$/;
// iconv-lite knows these names, but they are no charsets.
const NOT_CHARSETS = /^(base-?64|hex|binary)$/i;
/** Senders keep these labels on text with the four-byte characters of GB18030, which browsers read too. */
const WITHIN_GB18030 = /^(gbk|euc-?cn|(cp|ms|windows)-?936)$/i;
const ESCAPE = 0x1b;
const SHIFTS_TO_JIS = Buffer.from('\x1b$B');
const META_CHARSET = /<meta\s[^<>]{0,200}charset=["']?([\w-]+)/i;
const MAX_REMEMBERED_LABELS = 100;

/** iconv-lite builds an Error for each name that it lacks, and a header may have thousands of encoded words. */
const codecs = new Map<string, string | undefined>();

function isIso2022Jp(label: string): boolean {
  return /^(cs)?iso[-_]?2022[-_]?jp|^jis$|^cp5022[012]$/i.test(label);
}

/** Whether the label names a charset that we can read, other than ASCII and the forms of Unicode. */
export function isLegacyCharset(label: string): boolean {
  if (NO_LABEL.test(label.toLowerCase()) || /utf|ucs|unicode/i.test(label)) return false;
  return isIso2022Jp(label) || (codecOf(label) ?? 'UTF-8') !== 'UTF-8';
}

/** What a page's `<meta>` names. It often outlives a conversion to UTF-8, so valid UTF-8 outweighs it. */
export function charsetInHtml(bytes: Buffer): string | undefined {
  if (isUtf8(bytes)) return undefined;
  const label = META_CHARSET.exec(bytes.toString('latin1', 0, 4096))?.[1];
  return label && isLegacyCharset(label) ? label : undefined;
}

/**
 * Whether text from a message that was given as a string has yet to be decoded. Whoever made the string has decoded any
 * bytes beyond ASCII, but charsets such as UTF-7 and ISO-2022-JP use none, and so come through untouched.
 */
export function isStillInCharset(bytes: Buffer, label: string | undefined): boolean {
  if (bytes.includes(ESCAPE)) return true;
  return isAscii(bytes) && (bytes.includes(0) || !/utf-?(?:16|32)|ucs|^unicode(?:fffe)?$/i.test(label ?? ''));
}

/** Never throws: a label that is missing, unknown or plainly wrong gives a guess and a warning. */
export function decodeText(bytes: Buffer, label: string | undefined, warn: Warn): string {
  const name = label?.trim().toLowerCase() ?? '';
  if (isIso2022Jp(name)) return decodeIso2022Jp(bytes, warn);
  if (NO_LABEL.test(name)) {
    if (!isAscii(bytes)) return guess(bytes, 'Text beyond ASCII names no charset', warn);
    if (!bytes.includes(SHIFTS_TO_JIS)) return bytes.toString('latin1');
    warn('Text with escape sequences names no charset; it was read as ISO-2022-JP.');
    return decode(bytes, 'ISO-2022-JP');
  }
  const codec = codecOf(name);
  if (codec === undefined) return guess(bytes, `The charset ${quote(name)} is unknown`, warn);
  if (codec !== 'UTF-8') return iconv.decode(bytes, WITHIN_GB18030.test(codec) ? 'gb18030' : codec);
  return isUtf8(bytes) ? bytes.toString() : guess(bytes, 'Text labelled UTF-8 is not valid UTF-8', warn);
}

/** It has seven bits and escape sequences, so text with eight bits and none of them is something else. */
function decodeIso2022Jp(bytes: Buffer, warn: Warn): string {
  if (isAscii(bytes) || bytes.includes(ESCAPE)) return decode(bytes, 'ISO-2022-JP');
  return guess(bytes, 'Text labelled ISO-2022-JP is not valid ISO-2022-JP', warn, 'Shift_JIS');
}

function codecOf(label: string): string | undefined {
  if (/^utf-?8$/i.test(label)) return 'UTF-8';
  if (label.length > 60 || NOT_CHARSETS.test(label)) return undefined;
  if (codecs.has(label)) return codecs.get(label);
  const codec = [normalizeCharset(label), label].find((name) => iconv.encodingExists(name));
  if (codecs.size >= MAX_REMEMBERED_LABELS) codecs.clear();
  codecs.set(label, codec);
  return codec;
}

/** Legacy text hardly ever holds more valid UTF-8 sequences than invalid ones. */
function guess(bytes: Buffer, problem: string, warn: Warn, legacy = 'windows-1252'): string {
  const text = bytes.toString();
  const isMostlyUtf8 = isUtf8(bytes) || validLead(text) >= 0;
  warn(`${problem}; it was read as ${isMostlyUtf8 ? 'UTF-8' : legacy}.`);
  return isMostlyUtf8 ? text : iconv.decode(bytes, legacy);
}

function validLead(text: string): number {
  let lead = 0;
  for (let at = 0; at < text.length; at++) {
    const unit = text.charCodeAt(at);
    if (unit > 0x7f) lead += unit === 0xfffd ? -1 : 1;
  }
  return lead;
}
