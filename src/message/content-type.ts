import { Invalid } from '../checking/input.js';

const TOKEN = "[\\w!#$%&'*+.^`{|}~-]+";
const PARAMETER = String.raw` *; *${TOKEN}=(?:${TOKEN}|"(?:[ !#-\[\]-~]|\\[ -~])*")`;
/** RFC 2045 §5.1. */
const CONTENT_TYPE = new RegExp(`^${TOKEN}/${TOKEN}(?:${PARAMETER})*$`);
const MAX_LENGTH = 500;

/** A caller's media type, with the type itself in lower case. */
export function readContentType(value: string): string {
  const text = value.trim();
  if (text.length > MAX_LENGTH || !CONTENT_TYPE.test(text))
    throw new Invalid("must be a media type, such as 'application/pdf'");
  if (/^multipart\//i.test(text)) throw new Invalid('cannot be multipart; attach a whole message as message/rfc822');
  return text.replace(/^[^;]+/, (type) => type.trim().toLowerCase());
}
