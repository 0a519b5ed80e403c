import { randomUUID } from 'node:crypto';
import { createRequire } from 'node:module';
import { Invalid } from '../validation/input.js';

const TOKEN = "[\\w!#$%&'*+.^`{|}~-]+";
const PARAMETER = String.raw` *; *${TOKEN}=(?:${TOKEN}|"(?:[ !#-\[\]-~]|\\[ -~])*")`;
/** This is the grammar of a content type with its parameters (RFC 2045 §5.1). */
const CONTENT_TYPE = new RegExp(`^${TOKEN}/${TOKEN}(?:${PARAMETER})*$`);
const MAX_LENGTH = 500;

type Table = Record<string, string[]>;

/** Depending on the build, loading an ES module gives the module or its default export. */
function tableOf(loaded: unknown): Table {
  return (loaded as { default?: Table }).default ?? (loaded as Table);
}

/** It is built on first use, so that a message without attachments does not load mime's tables. */
let typeByExtension: Map<string, string> | undefined;

/** A caller's media type, with the type itself in lower case. */
export function readContentType(value: string): string {
  const text = value.trim();
  if (text.length > MAX_LENGTH || !CONTENT_TYPE.test(text))
    throw new Invalid("must be a media type, such as 'application/pdf'");
  if (/^multipart\//i.test(text)) throw new Invalid('cannot be multipart; attach a whole message as message/rfc822');
  return text.replace(/^[^;]+/, (type) => type.trim().toLowerCase());
}

export function charsetOf(contentType: string): string | undefined {
  return /;\s*charset="?([^";]+)/i.exec(contentType)?.[1];
}

export function typeOfFile(filename: string | undefined): string | undefined {
  if (!filename?.includes('.')) return undefined;
  typeByExtension ??= new Map(
    Object.entries({
      ...tableOf(createRequire(import.meta.url)('mime/types/standard.js')),
      ...tableOf(createRequire(import.meta.url)('mime/types/other.js')),
    })
      .filter(([type]) => !type.startsWith('multipart/'))
      // A star marks an extension that belongs to another type first.
      .flatMap(([type, extensions]) =>
        extensions.filter((name) => name[0] !== '*').map((name) => [name, type] as const),
      ),
  );
  return typeByExtension.get(filename.slice(filename.lastIndexOf('.') + 1).toLowerCase());
}

const MAX_BOUNDARY_LENGTH = 70;

/** `=_` can occur in neither quoted-printable nor base64. */
export function randomBoundary(): string {
  return `=_${randomUUID().replaceAll('-', '')}`;
}

/** Throws unless the text is a valid multipart boundary (RFC 2046 §5.1.1). */
export function readBoundary(text: string): string {
  if (text.length <= MAX_BOUNDARY_LENGTH && /^[\w'()+,./:=? -]*[\w'()+,./:=?-]$/.test(text)) return text;
  throw new Invalid(
    `must be 1 to ${MAX_BOUNDARY_LENGTH} letters, digits or characters of '()+_,-./:=? and may not end in a space`,
  );
}

/** Differs in its first character, because no boundary may start with another (RFC 2046 §5.1.2). */
export function boundaryAtDepth(outermost: string, depth: number): string {
  if (depth === 0) return outermost;
  return `${'abcd'.replace(outermost[0]!, '')[depth - 1]}${outermost}`.slice(0, MAX_BOUNDARY_LENGTH).trimEnd();
}
