import libmime from 'libmime';
import { quotedString } from '../encoding/header-text.js';
import { quote } from '../errors/wording.js';
import { decodeWords, type SourceField, writtenValue } from './header.js';
import { decoderOf } from './transfer-decoding.js';
import type { Warn } from './warnings.js';

/** How a part's body is to be read. */
export interface Content {
  type: Parameterized;
  /** The name of the encoding is in lower case. */
  encoding: string;
}

const MEDIA_TYPE = /^[\w!#$%&'*+.^`{|}~-]+\/[\w!#$%&'*+.^`{|}~-]+$/;
const PLAIN_ENCODING = /^([78]-?bits?|binary)$/;

export const isMultipart = ({ type }: Content): boolean => type.value.startsWith('multipart/');
export const isMessage = ({ type }: Content): boolean => ['message/rfc822', 'message/global'].includes(type.value);
export const isEncoded = ({ encoding }: Content): boolean => decoderOf(encoding) !== undefined;

export function readContent(fields: readonly SourceField[], parent: Content | undefined, warn: Warn): Content {
  const read = (wanted: string): Parameterized => {
    const [first, second] = fields.filter(({ name }) => name.toLowerCase() === wanted);
    if (second) warn(`A part has more than one ${second.name} field; the first was used.`);
    return first ? readParameterized(writtenValue(first.raw)) : { value: '', parameters: new Map() };
  };
  const type = read('content-type');
  if (!MEDIA_TYPE.test(type.value)) {
    // A part without a type is plain text (RFC 2045 §5.2), or a message if it is in a digest (RFC 2046 §5.1.5).
    const assumed = parent?.type.value === 'multipart/digest' ? 'message/rfc822' : 'text/plain';
    if (type.value) warn(`The content type ${quote(type.value)} is not valid; the part was read as ${assumed}.`);
    type.value = assumed;
  }
  const encoding = read('content-transfer-encoding').value || '7bit';
  if (!PLAIN_ENCODING.test(encoding) && !decoderOf(encoding))
    warn(`The encoding ${quote(encoding)} is unknown; the part was left as it is.`);
  return { type, encoding };
}

/** A field such as Content-Type (RFC 2045 §5.1). */
export interface Parameterized {
  /** The value is in lower case. */
  value: string;
  /** The names are in lower case, and the values are decoded (RFC 2231). */
  parameters: ReadonlyMap<string, string>;
}

const MISSING_SEMICOLON = /^([\w/.+-]+)[ \t]+(?=[\w*-]+=)/;
const MISSING_DISPOSITION = /^(?=filename[*\d]*=)/i;
/** As in `filename=Report (1).pdf`, where the brackets are no comment. */
const NAME_WITH_BRACKETS =
  /(;[ \t]{0,20}(?:file)?name=)([^";(]{0,255}\([^";)]{0,255}\)[^";]{0,255}\.\w{1,10})(?=;|$)/gi;

export function readParameterized(written: string, warn: Warn = () => {}): Parameterized {
  const mended = withPairedQuotes(written, warn)
    .replace(MISSING_DISPOSITION, ';')
    .replace(MISSING_SEMICOLON, '$1;')
    .replace(NAME_WITH_BRACKETS, '$1"$2"');
  const parsed = libmime.parseHeaderValue(mended, { stripComments: true });
  const parameters = new Map(Object.entries(parsed.params));
  for (const name of ['name', 'filename']) {
    const value = parameters.get(name);
    // No RFC allows encoded words here, yet most senders write them. What RFC 2231 gave must not be decoded twice.
    if (value && !parsed.decodedParams.includes(name)) parameters.set(name, decodeWords(value, warn));
  }
  return { value: parsed.value.trim().toLowerCase(), parameters };
}

/** A parameter's name, and its value if that is one whole quoted string. */
const PARAMETER = /;[ \t]*[\w*.-]+[ \t]*=[ \t]*("(?:[^"\\]|\\.)*"(?=[ \t]*(?:[;(]|$|[\w*-]+=)))?/g;
const NEXT_PARAMETER = /;[ \t]*(?:[\w*.-]+[ \t]*=|$)/g;

/** A quote without its partner would take the following parameters into its value. Such a value ends before the next one. */
function withPairedQuotes(written: string, warn: Warn): string {
  if (!written.includes('"')) return written;
  let [mended, copied] = ['', 0];
  PARAMETER.lastIndex = 0;
  for (let match; (match = PARAMETER.exec(written));) {
    if (match[1] !== undefined) continue;
    const start = (NEXT_PARAMETER.lastIndex = PARAMETER.lastIndex);
    const end = (PARAMETER.lastIndex = NEXT_PARAMETER.exec(written)?.index ?? written.length);
    const value = written.slice(start, end).trimEnd();
    if (value.split('"').length % 2 === 1) continue;
    warn(`The parameter value ${quote(value)} has an unpaired quote; it was read up to the next parameter.`);
    mended += written.slice(copied, start) + quotedString(value.replace(/^"|"$/g, '').replaceAll('\\"', '"'));
    copied = end;
  }
  return mended + written.slice(copied);
}
