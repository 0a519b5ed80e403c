// An attachment whose content is a string. It may be text, base64 or a data: URL, and taking one for another would
// send a file that does not open, so the string is held against the attachment's type.
import { decodeBase64 } from '../encoding/base64.js';
import { charsetLabel, encodeText } from '../encoding/charset.js';
import { Invalid } from '../validation/input.js';
import { enforceMessageSize } from '../wire/ready-message.js';
import { charsetOf, readContentType } from './content-type.js';

interface StringContent {
  bytes: Buffer;
  contentType: string | undefined;
}

/** dataurl = "data:" [ type "/" subtype ] *( ";" parameter ) [ ";base64" ] "," data (RFC 2397 §3) */
const DATA_URL = /^\s{0,20}data:([\w.+-]{1,100}\/[\w.+-]{1,200})?((?:; ?[\w-]{1,40}(?:=[^;,\r\n]{0,255})?){0,10}),/i;
const NEVER_TEXT = /^(?:image|audio|video|font)\/|^application\/pdf/i;
/** Base64 text is what files of these types rightly hold. */
const MAY_HOLD_BASE64 = /^text\/plain|pem|pgp|pkcs|pkix|x509|base64/;
/** How files of the usual formats begin, with one character for each byte. */
const FILE_SIGNATURE = new RegExp(
  String.raw`^(?:%PDF-|\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF|II\*\0|MM\0\*|BM.{4}\0{4}|\0\0\x01\0|.{4}ftyp|\x1aE\xdf\xa3|ID3|OggS|fLaC|wOF[F2]|` +
    String.raw`PK[\x03\x05][\x04\x06]|\x1f\x8b\x08|BZh\d1AY|7z\xbc\xaf|Rar!|\xfd7zXZ|\x28\xb5\x2f\xfd|\xd0\xcf\x11\xe0|SQLite format|PAR1|` +
    String.raw`%!PS|\{\\rtf|(?:\xef\xbb\xbf)?\s*(?:<\?xml|<svg|<!DOCTYPE|<!doctype|<html|BEGIN:V))`,
  's',
);
const SAMPLE_LENGTH = 64;

/** `type` is what the attachment's `contentType` or file name says, if anything. */
export function readStringContent(
  text: string,
  encoding: 'base64' | undefined,
  type: string | undefined,
): StringContent {
  enforceMessageSize(text.length);
  const fromUrl = readDataUrl(text, encoding, type);
  if (fromUrl) return fromUrl;
  if (encoding) {
    const bytes = decodeBase64(text);
    if (bytes) return { bytes, contentType: type };
    throw new Invalid(
      'is not base64, or is cut short; pass the whole base64 text, or the bytes as a Buffer without "encoding"',
    );
  }
  const contentType = type ?? 'text/plain';
  refuseEncodedFile(text, contentType);
  const charset = charsetOf(contentType);
  return {
    bytes: encodeText(text, charsetLabel(charset ?? 'utf-8')),
    contentType: contentType.startsWith('text/') && !charset ? `${contentType}; charset=utf-8` : contentType,
  };
}

/** Gives `undefined` for a string that is not meant as a data: URL. */
function readDataUrl(
  text: string,
  encoding: 'base64' | undefined,
  type: string | undefined,
): StringContent | undefined {
  const [prefix, urlType, parameters = ''] = DATA_URL.exec(text) ?? [];
  if (prefix === undefined) return undefined;
  // A text file cannot be a picture, so it is meant to hold the URL itself.
  if (!encoding && type?.startsWith('text/plain') && NEVER_TEXT.test(urlType ?? '')) return undefined;
  const data = text.slice(prefix.length);
  const isBase64 = /; ?base64$/i.test(parameters);
  // A URL has no line breaks. This is a text that happens to start with "data:,".
  if (!isBase64 && /[\r\n]/.test(data.trimEnd())) return undefined;
  const bytes = isBase64
    ? decodeBase64(data.includes('%') ? percentDecode(data).toString() : data)
    : percentDecode(data);
  if (!bytes) throw new Invalid('is a data: URL whose base64 is damaged; pass the whole URL, or the bytes as a Buffer');
  const contentType = type ?? readContentType(urlType ?? 'text/plain');
  const charset = /; ?charset=([\w-]+)/i.exec(parameters)?.[1];
  const needsCharset = charset && contentType.startsWith('text/') && !charsetOf(contentType);
  return { bytes, contentType: needsCharset ? `${contentType}; charset=${charsetLabel(charset)}` : contentType };
}

function percentDecode(text: string): Buffer {
  const toByte = (_escape: string, hex: string): string => String.fromCharCode(Number.parseInt(hex, 16));
  return Buffer.from(
    Buffer.from(text)
      .toString('latin1')
      .replace(/%([\da-f]{2})/gi, toByte),
    'latin1',
  );
}

/** Throws if the string is plainly a file in another form, and not the text to send. */
function refuseEncodedFile(text: string, type: string): void {
  if (MAY_HOLD_BASE64.test(type)) return;
  const sample = text
    .slice(0, 4 * SAMPLE_LENGTH)
    .trimStart()
    .slice(0, SAMPLE_LENGTH);
  // Formats that have no signature here still never consist of a long run of mixed letters and digits.
  const isBinaryType = /^(?:image|audio|video|font)\/|^application\/(?:vnd\.|msword)/.test(type);
  const looksEncoded =
    FILE_SIGNATURE.test(Buffer.from(sample, 'base64').toString('latin1')) ||
    (isBinaryType && /^(?=.*[a-z])(?=.*[A-Z])(?=.*\d)[\w+/-]{60}/.test(sample));
  if (looksEncoded && decodeBase64(text))
    throw new Invalid(
      "is the base64 text of a file, which would arrive as that text and not open; add encoding: 'base64'",
    );
  // What readFile gives with an encoding has lost bytes already, or would lose them when it is written as UTF-8.
  const hasBinaryStart = /[\0-\x08]/.test(sample);
  const isMangled = sample.includes('\ufffd')
    ? hasBinaryStart || sample.startsWith('%PDF-')
    : hasBinaryStart && FILE_SIGNATURE.test(sample) && /[\x80-\xff]/.test(text);
  if (isMangled)
    throw new Invalid(
      'is a binary file that was read as text, and would arrive damaged; pass its bytes, as readFile gives them without an encoding',
    );
}
