import { type Input, Invalid, isFieldSet } from '../checking/input.js';
import { LineInspector } from '../content/lines.js';
import { enforceHeaderSize } from '../content/ready-message.js';
import { foldField, roomAfter, textTokens } from '../encoding/header-text.js';
import { phrase, term, type Wording } from '../errors/phrase.js';
import { quote } from '../errors/wording.js';

export type CustomHeaders = Readonly<Record<string, string | readonly string[]>>;

const MIME_FIELDS = new Map<string, Wording>([
  ['mime-version', 'postwire writes it'],
  ['content-type', phrase`it follows from ${term('email.parts', '"html", "text", "alternatives" and "attachments"')}`],
  ['content-transfer-encoding', 'use the "encoding" of a body'],
  ['content-disposition', 'use "attachments"'],
  ['content-id', 'use the "cid" of an attachment'],
]);
const EMAIL_FIELDS = new Map(
  Object.entries({
    from: 'from',
    sender: 'sender',
    to: 'to',
    cc: 'cc',
    bcc: 'bcc',
    'resent-bcc': 'bcc',
    'reply-to': 'replyTo',
    'return-path': 'returnPath',
    subject: 'subject',
    date: 'date',
    'message-id': 'messageId',
    'in-reply-to': 'inReplyTo',
    references: 'references',
    'list-unsubscribe': 'listUnsubscribe',
    'list-unsubscribe-post': 'listUnsubscribe.oneClick',
    'list-id': 'listId',
    'x-priority': 'priority',
    importance: 'priority',
  }),
);
/** RFC 5322 §3.6.8. */
const FIELD_NAME = /^[!-9;-~]{1,200}$/;
const NEEDS_ENCODING = /[^\t -~]|=\?[^?]*\?[bq]\?/i;

export const NO_HEADERS: CustomHeaders = Object.freeze({});

/** Text for one header field. A line break is refused, not removed: it is an attack or a mistake. */
export function readOneLine(text: string): string {
  if (/[\r\n]/.test(text)) throw new Invalid('must not hold a line break');
  enforceHeaderSize(text.length);
  return text;
}

/** Reads the `headers` of an email or of one part. */
export function readCustomHeaders(input: Input): CustomHeaders {
  const headers = input.raw('headers');
  if (headers === undefined) return NO_HEADERS;
  if (!isFieldSet(headers) || Symbol.iterator in headers) {
    input.report('headers', "must be a plain object, such as { 'X-Campaign': 'spring' }");
    return NO_HEADERS;
  }
  const entries = Object.entries(headers).flatMap(([name, given]) => {
    const field = `headers.${FIELD_NAME.test(name) ? name : quote(name)}`;
    const value = given === undefined ? undefined : input.attempt(field, given, () => readHeader(name, given));
    return value === undefined ? [] : [[name, value] as const];
  });
  return Object.freeze(Object.fromEntries(entries));
}

export function formatCustomHeaders(headers: CustomHeaders): string {
  const fields = Object.entries(headers).flatMap(([name, values]) =>
    [values].flat().map((value) => formatField(name, value)),
  );
  return fields.join('');
}

function readHeader(name: string, value: unknown): string | readonly string[] {
  if (!FIELD_NAME.test(name)) throw new Invalid('is not a header name: use printable ASCII without spaces or colons');
  const [ownField, mimeAdvice] = [EMAIL_FIELDS.get(name.toLowerCase()), MIME_FIELDS.get(name.toLowerCase())];
  const advice = ownField ? term('header.field', `use the field "${ownField}"`, ownField) : mimeAdvice;
  if (advice) throw new Invalid(phrase`cannot be set here: ${advice}`);
  const readValue = (text: unknown): string => {
    if (typeof text !== 'string') throw new Invalid('must be a string or an array of strings');
    if (new LineInspector().inspect(Buffer.from(formatField(name, readOneLine(text)))).problem) {
      throw new Invalid('has no space to fold at, and a header line may hold only 998 characters');
    }
    return text;
  };
  return Array.isArray(value) ? Object.freeze(Array.from(value, readValue)) : readValue(value);
}

/** ASCII stays as it is, however long its words: a program, which may not decode, is often the reader. */
function formatField(name: string, value: string): string {
  const text = value.trim();
  return foldField(name, NEEDS_ENCODING.test(text) ? textTokens(text, roomAfter(name)) : text.split(/ (?=[^ \t])/));
}
