import { isAscii } from 'node:buffer';
import { bytesOf, type LazyBytes, type Segment } from '../content/content.js';
import { CrlfConverter, LineInspector } from '../content/lines.js';
import { enforceMessageSize, joinWithinLimit } from '../content/ready-message.js';
import { base64Size, encodeBase64Lines, encodeBase64Stream } from '../encoding/base64.js';
import { foldField } from '../encoding/header-text.js';
import { legacyParameterTokens, parameterSections } from '../encoding/parameters.js';
import { encodeQuotedPrintableSlices } from '../encoding/quoted-printable.js';
import type { Attachment } from './attachment.js';
import { type Body, borrowCanonicalBytes, canonicalBytes } from './body.js';
import { CHUNK_BYTES, openSource } from './byte-source.js';
import { formatCustomHeaders } from './custom-headers.js';

/** One encoded MIME part. It can go into any number of messages. */
export interface MimePart {
  /** Its header fields, each with its CRLF. */
  header: string;
  body: readonly Segment[];
  encoding: 'quoted-printable' | 'base64' | '7bit' | '8bit';
}

export function textPart(contentType: string, given: Body): MimePart {
  const body = typeof given === 'string' ? { content: given } : given;
  const { encoding = 'quoted-printable', charset = 'utf-8', headers } = body;
  const header =
    foldField('Content-Type', [`${contentType};`, `charset=${charset}`]) +
    `Content-Transfer-Encoding: ${encoding}\r\n${headers ? formatCustomHeaders(headers) : ''}`;
  if (encoding === 'quoted-printable')
    return { header, encoding, body: [joinWithinLimit(encodeQuotedPrintableSlices(borrowCanonicalBytes(body)))] };
  const bytes = canonicalBytes(body);
  if (encoding === '8bit') return { header, encoding, body: [bytes] };
  enforceMessageSize(base64Size(bytes.length));
  return { header, encoding, body: [encodeBase64Lines(bytes)] };
}

/** Base64 even for text, so that the same bytes arrive. An attachment of more than one chunk is encoded while it is sent. */
export async function attachmentPart(attachment: Attachment): Promise<MimePart> {
  const source = await openSource(attachment.source);
  enforceMessageSize(source.size);
  // RFC 2046 §5.2.1: a message may not be encoded, so one that cannot travel as it is becomes plain data.
  const isMessage = /^message\/(?!global)/.test(attachment.contentType);
  const message = isMessage ? await as7BitText(source) : undefined;
  const contentType = isMessage && !message ? 'application/octet-stream' : attachment.contentType;
  const encoding = message ? '7bit' : 'base64';
  const encoded = message ?? { size: base64Size(source.size), read: () => encodeBase64Stream(source.read()) };
  const body = [source.size <= CHUNK_BYTES ? await bytesOf([encoded]) : encoded];
  return { header: attachmentHeader(attachment, contentType, encoding), encoding, body };
}

function attachmentHeader({ filename, cid }: Attachment, contentType: string, encoding: string): string {
  const needsName = filename !== undefined && !/;\s*name=/i.test(contentType);
  const disposition = [cid ? 'inline' : 'attachment', ...(filename ? parameterSections('filename', filename) : [])];
  return (
    foldField(
      'Content-Type',
      needsName ? [`${contentType};`, ...legacyParameterTokens('name', filename)] : [contentType],
    ) +
    `Content-Transfer-Encoding: ${encoding}\r\n` +
    foldField(
      'Content-Disposition',
      disposition.map((token, index) => (index < disposition.length - 1 ? `${token};` : token)),
    ) +
    (cid ? `Content-ID: <${cid}>\r\n` : '')
  );
}

/** The source with CRLF line ends, if it is 7-bit clean (RFC 2045 §2.7). */
async function as7BitText(source: LazyBytes): Promise<LazyBytes | undefined> {
  async function* read(): AsyncGenerator<Buffer> {
    const converter = new CrlfConverter();
    for await (const chunk of source.read()) yield converter.convert(chunk);
  }
  const inspector = new LineInspector();
  let size = 0;
  for await (const chunk of read()) {
    if (!isAscii(chunk) || inspector.inspect(chunk).problem) return undefined;
    size += chunk.length;
  }
  return { size, read };
}
