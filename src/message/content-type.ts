import otherTypes from 'mime/types/other.js';
import standardTypes from 'mime/types/standard.js';
import { Invalid } from '../checking/input.js';

const TOKEN = "[\\w!#$%&'*+.^`{|}~-]+";
const PARAMETER = String.raw` *; *${TOKEN}=(?:${TOKEN}|"(?:[ !#-\[\]-~]|\\[ -~])*")`;
/** RFC 2045 §5.1. */
const CONTENT_TYPE = new RegExp(`^${TOKEN}/${TOKEN}(?:${PARAMETER})*$`);
const MAX_LENGTH = 500;

/** Built on first use from mime's tables. Its own index is built on import, which slows every start. */
let typeByExtension: Map<string, string> | undefined;

/** A caller's media type, with the type itself in lower case. */
export function readContentType(value: string): string {
  const text = value.trim();
  if (text.length > MAX_LENGTH || !CONTENT_TYPE.test(text))
    throw new Invalid("must be a media type, such as 'application/pdf'");
  if (/^multipart\//i.test(text)) throw new Invalid('cannot be multipart; attach a whole message as message/rfc822');
  return text.replace(/^[^;]+/, (type) => type.trim().toLowerCase());
}

export function typeOfFile(filename: string | undefined): string | undefined {
  if (!filename?.includes('.')) return undefined;
  typeByExtension ??= new Map(
    Object.entries<string[]>({ ...standardTypes, ...otherTypes })
      .filter(([type]) => !type.startsWith('multipart/'))
      // A star marks an extension that belongs to another type first.
      .flatMap(([type, extensions]) =>
        extensions.filter((name) => name[0] !== '*').map((name) => [name, type] as const),
      ),
  );
  return typeByExtension.get(filename.slice(filename.lastIndexOf('.') + 1).toLowerCase());
}
