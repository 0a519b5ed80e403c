import { isAscii, isUtf8 } from 'node:buffer';
import { unescape } from 'node:querystring';
import { base64Size, encodeBase64Lines, encodeBase64Stream } from '../encoding/base64.js';
import { foldField, legacyParameterTokens, parameterSections } from '../encoding/header-text.js';
import { encodeQuotedPrintableSlices, SOFT_BREAK } from '../encoding/quoted-printable.js';
import { bytesOf, type LazyBytes, type Segment, sizeOf } from '../wire/content.js';
import { CrlfConverter, LineInspector } from '../wire/lines.js';
import { enforceMessageSize, joinWithinLimit } from '../wire/ready-message.js';
import type { Attachment } from './attachment.js';
import { type Body, borrowCanonicalBytes, canonicalBytes } from './body.js';
import { CHUNK_BYTES, openSource } from './byte-source.js';
import { boundaryAtDepth, charsetOf } from './content-type.js';
import { formatCustomHeaders } from './header-values.js';

/** One encoded MIME part. It can go into any number of messages. */
export interface MimePart {
  /** Its header fields, each with its CRLF. */
  header: string;
  body: readonly Segment[];
  encoding: 'quoted-printable' | 'base64' | '7bit' | '8bit';
  /** An attachment's Content-ID, without its angle brackets. */
  cid?: string;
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
  let contentType = isMessage && !message ? 'application/octet-stream' : attachment.contentType;
  // Text that names no charset is ASCII (RFC 2046 §4.1.2), and readers then guess at the other bytes.
  if (contentType.startsWith('text/') && !charsetOf(contentType) && (await isUtf8Text(source)))
    contentType += '; charset=utf-8';
  const encoding = message ? '7bit' : 'base64';
  const encoded = message ?? { size: base64Size(source.size), read: () => encodeBase64Stream(source.read()) };
  const body = [source.size <= CHUNK_BYTES ? await bytesOf([encoded]) : encoded];
  return { header: attachmentHeader(attachment, contentType, encoding), encoding, body, cid: attachment.cid };
}

export const INVITATION_NAME = 'invite.ics';

/**
 * A calendar as a file, for the mail programs that do not look for it among the alternatives. A second text/calendar
 * part would be shown as a second invitation, so it has the type that Google Calendar gives this copy.
 */
export function invitationFilePart(calendar: string): MimePart {
  const header = attachmentHeader({ filename: INVITATION_NAME, cid: undefined }, 'application/ics', 'base64');
  return { header, encoding: 'base64', body: [encodeBase64Lines(canonicalBytes({ content: calendar }))] };
}

function attachmentHeader(
  { filename, cid }: Pick<Attachment, 'filename' | 'cid'>,
  contentType: string,
  encoding: string,
): string {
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

/** UTF-16 and ISO-2022-JP can be valid UTF-8 by their bytes. A NUL or an escape sequence gives them away. */
async function isUtf8Text(source: LazyBytes): Promise<boolean> {
  const decoder = new TextDecoder('utf-8', { fatal: true });
  const decodes = (chunk?: Buffer): boolean => {
    try {
      decoder.decode(chunk, { stream: chunk !== undefined });
      return true;
    } catch {
      return false;
    }
  };
  let mayBeUnfinished = false;
  for await (const chunk of source.read()) {
    if (chunk.includes(0) || chunk.includes('\x1b$')) return false;
    // The decoder is slow, and is needed only where the border of a chunk may cut a character.
    if (!mayBeUnfinished && isUtf8(chunk)) continue;
    if (!decodes(chunk)) return false;
    mayBeUnfinished = chunk.at(-1)! > 0x7f;
  }
  return decodes();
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

/** The encoded parts of an email, by the role that decides their place. */
export interface EmailParts {
  text: MimePart | undefined;
  alternatives: readonly MimePart[];
  html: MimePart | undefined;
  calendar: MimePart | undefined;
  inline: readonly MimePart[];
  attached: readonly MimePart[];
}

interface Multipart {
  type: string;
  children: Tree[];
}

type Tree = MimePart | Multipart;

export function leavesOf({ text, alternatives, html, calendar, inline, attached }: EmailParts): MimePart[] {
  return [text, ...alternatives, html, calendar, ...inline, ...attached].filter((part) => part !== undefined);
}

/**
 * The smallest tree that holds the parts, up to mixed(alternative(text, related(html, inline)), attached), as one part.
 * iOS hides an attachment that stands anywhere but in mixed. Readers prefer the last alternative that they know,
 * so further ones go before the HTML, where Apple's and Google's must be.
 */
export function joinParts(
  { text, alternatives, html, calendar, inline, attached }: EmailParts,
  boundary: string,
): MimePart {
  const related = html && group('related; type="text/html"', [html, ...inline]);
  const readable = group('alternative', [text, ...alternatives, related, calendar]);
  const tree = group('mixed', [readable, ...(html ? [] : inline), ...attached]);
  return 'children' in tree ? flatten(tree, boundary, 0) : withFinalLineEnd(tree);
}

function group(subtype: string, members: (Tree | undefined)[]): Tree {
  const children = members.filter((member) => member !== undefined);
  return children.length === 1 ? children[0]! : { type: `multipart/${subtype}`, children };
}

function flatten({ type, children }: Multipart, outermost: string, depth: number): MimePart {
  const boundary = boundaryAtDepth(outermost, depth);
  const parts = children.map((child) => ('children' in child ? flatten(child, outermost, depth + 1) : child));
  const body: Segment[] = [];
  for (const part of parts) {
    body.push(Buffer.from(`${body.length > 0 ? '\r\n' : ''}--${boundary}\r\n${part.header}\r\n`));
    for (const segment of part.body) body.push(segment);
  }
  body.push(Buffer.from(`\r\n--${boundary}--\r\n`));
  // RFC 2045 §6.4: a multipart is labelled with the widest encoding inside it.
  const encoding = parts.some((part) => part.encoding === '8bit') ? '8bit' : '7bit';
  const label = encoding === '8bit' ? 'Content-Transfer-Encoding: 8bit\r\n' : '';
  return { header: foldField('Content-Type', [`${type};`, `boundary="${boundary}"`]) + label, body, encoding };
}

/** A message ends with a line end. In quoted-printable a soft one does, and adds nothing to the text. */
function withFinalLineEnd(part: MimePart): MimePart {
  const last = part.body.findLast((segment) => sizeOf([segment]) > 0);
  if (!Buffer.isBuffer(last) || last.at(-1) === 10) return part;
  return { ...part, body: [...part.body, Buffer.from(part.encoding === 'quoted-printable' ? SOFT_BREAK : '\r\n')] };
}

/**
 * Makes ordinary attachments of the inline parts that none of the documents refers to. Some mail programs show a part
 * of multipart/related only where the HTML uses it, so the reader would never see these.
 */
export function attachUnusedInline(parts: EmailParts, documents: readonly string[]): EmailParts {
  if (parts.inline.length === 0) return parts;
  const references = documents.flatMap((document) => [...document.matchAll(CID_URL)].map(([, rest]) => rest!));
  const spellings = [...new Set(references)].flatMap((text) => [text.toLowerCase(), unescapeUrl(text).toLowerCase()]);
  const isUsed = ({ cid = '' }: MimePart): boolean =>
    spellings.some((text) => text.startsWith(cid.toLowerCase()) && !/[\w.@+=$%-]/.test(text.charAt(cid.length)));
  const unused = parts.inline.filter((part) => !isUsed(part));
  if (unused.length === 0) return parts;
  const asAttachment = (part: MimePart): MimePart => ({
    ...part,
    header: part.header.replace(/^(Content-Disposition:\s+)inline/m, '$1attachment'),
  });
  return { ...parts, inline: parts.inline.filter(isUsed), attached: [...parts.attached, ...unused.map(asAttachment)] };
}

/** Where the id ends depends on whether the URL stands in an attribute, a style or a comment, so this takes more. */
const CID_URL = /cid(?::|&#0*58;|&#x0*3a;)(?:<|&lt;|%3c)?(?=([^\s>]{1,1000}))/gi;

/** Undoes the escapes of HTML and then those of a URL (RFC 2392 §2). */
function unescapeUrl(text: string): string {
  return unescape(
    text
      .replace(/&#(x[\da-f]{1,4}|\d{1,4});/gi, (_entity, code: string) => String.fromCharCode(Number(`0${code}`)))
      .replaceAll('&amp;', '&')
      .replaceAll('&commat;', '@'),
  );
}
