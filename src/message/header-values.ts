import { randomUUID } from 'node:crypto';
import { unescape } from 'node:querystring';
import { isDate } from 'node:util/types';
import { Address, asciiDomainOf, wireFormOf } from '../address/address.js';
import { escapeBytes, foldField, phraseTokens, roomAfter, textTokens } from '../encoding/header-text.js';
import { phrase, quote, term, type Wording } from '../errors/wording.js';
import { type Input, Invalid, isFieldSet } from '../validation/input.js';
import { LineInspector, MAX_LINE_OCTETS } from '../wire/lines.js';
import { enforceHeaderSize } from '../wire/ready-message.js';

export type CustomHeaders = Readonly<Record<string, string | readonly string[]>>;
/** A header whose value is `null` or `undefined` is left out, and an array repeats one. */
export type CustomHeadersInit = Readonly<Record<string, HeaderValue | readonly HeaderValue[] | null | undefined>>;
type HeaderValue = string | number | bigint;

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
/** A field's name is printable ASCII without a colon (RFC 5322 §3.6.8). */
const FIELD_NAME = /^[!-9;-~]{1,200}$/;
const NEEDS_ENCODING = /[^\t -~]|=\?[^?]*\?[bq]\?/i;

const NO_HEADERS: CustomHeaders = Object.freeze({});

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
    const value =
      given === undefined || given === null ? undefined : input.attempt(field, given, () => readHeader(name, given));
    return value === undefined ? [] : [[name, value] as const];
  });
  return Object.freeze(Object.fromEntries(entries));
}

export function formatCustomHeaders(headers: CustomHeaders): string {
  let fields = '';
  for (const [name, values] of Object.entries(headers))
    for (const value of typeof values === 'string' ? [values] : values) fields += formatField(name, value);
  return fields;
}

function readHeader(name: string, value: unknown): string | readonly string[] {
  if (!FIELD_NAME.test(name)) throw new Invalid('is not a header name: use printable ASCII without spaces or colons');
  const [ownField, mimeAdvice] = [EMAIL_FIELDS.get(name.toLowerCase()), MIME_FIELDS.get(name.toLowerCase())];
  const advice = ownField ? term('header.field', `use the field "${ownField}"`, ownField) : mimeAdvice;
  if (advice) throw new Invalid(phrase`cannot be set here: ${advice}`);
  const readValue = (item: unknown): string => {
    const text = Number.isFinite(item) || typeof item === 'bigint' ? String(item) : item;
    if (typeof text !== 'string') throw new Invalid('must be a string, a finite number or an array of them');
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

const MAX_ID_LENGTH = 900;

/** `unique` defaults to a random one. The domain is the sender's, so the id tells nothing about this machine. */
export function createMessageId(from: Address | undefined, unique: string = randomUUID()): string {
  // A template literal would keep the twenty pieces of which Node builds a UUID, at ten times the memory.
  return ['<', unique, '@', from?.domain ? asciiDomainOf(from) : 'postwire.invalid', '>'].join('');
}

/** Our own message's id, in angle brackets. */
export function readMessageId(text: string): string {
  const id = readForeignId(text);
  if (!/^<[^@]+@[^@]+>$/.test(id)) throw new Invalid("must look like 'unique@example.com'");
  return id;
}

/** The ids of other messages, separated by white space, with or without commas. They are as their senders made them, so an @ is not required. */
export function readForeignIds(value: unknown): string[] {
  if (typeof value !== 'string') throw new Invalid('must be a string');
  return value.replace(/>,?</g, '> <').split(/,?\s+/).filter(Boolean).map(readForeignId);
}

export function readForeignId(text: string): string {
  const id = text.trim().replace(/^<(.*)>$/, '$1');
  if (!/^[!-;=?-~]+$/.test(id)) throw new Invalid('must be one id: printable ASCII without spaces');
  if (id.length > MAX_ID_LENGTH) throw new Invalid(`must be at most ${MAX_ID_LENGTH} characters long`);
  return `<${id}>`;
}

const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
// These are the zone names of RFC 5322 §4.3. Other abbreviations name several zones (IST, BST), so they are refused.
const ZONE_HOURS: Record<string, number> = {
  Z: 0,
  UT: 0,
  UTC: 0,
  GMT: 0,
  EST: -5,
  EDT: -4,
  CST: -6,
  CDT: -5,
  MST: -7,
  MDT: -6,
  PST: -8,
  PDT: -7,
};

const TIME = String.raw`(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)? ?(?<zone>[a-z]+|[+-]\d\d(?::?[0-5]\d)?)?`;
const ISO_8601 = new RegExp(String.raw`^(?<year>\d{4})-(?<month>\d\d)-(?<day>\d\d)(?:[T ]${TIME})?$`, 'i');
const RFC_5322 = new RegExp(
  String.raw`^(?:[a-z]{3}, ?)?(?<day>\d\d?) (?<month>[a-z]{3}) (?<year>\d{4}) ${TIME}(?: \([^()]*\))?$`,
  'i',
);

/** A caller's date in milliseconds since 1970. `Date.parse` would guess the zone and roll 30 February over. */
export function readDate(value: unknown): number {
  const time = isDate(value) ? value.getTime() : typeof value === 'string' ? parseDate(value) : Number.NaN;
  const year = new Date(time).getUTCFullYear();
  if (year >= 1900 && year <= 9999) return time;
  throw new Invalid(
    "must be a real date from 1900 on: a Date, or text such as '2026-04-28T10:32:00Z' or 'Tue, 28 Apr 2026 10:32:00 +0200'",
  );
}

/** RFC 5322 §3.3, which makes `GMT` obsolete. */
export function formatDate(date: Date): string {
  return date.toUTCString().replace('GMT', '+0000');
}

function parseDate(text: string): number {
  const tidy = text.trim().replace(/\s+/g, ' ');
  const parts = (ISO_8601.exec(tidy) ?? RFC_5322.exec(tidy))?.groups;
  if (!parts) return Number.NaN;
  const offset = offsetMinutes(parts.zone);
  const month = Number(parts.month) || MONTHS.indexOf(parts.month!.toLowerCase()) + 1;
  const [year, day, hour, minute, second] = [parts.year, parts.day, parts.hour, parts.minute, parts.second ?? 0].map(
    Number,
  );
  const local = new Date(
    Date.UTC(
      year!,
      month - 1,
      day,
      hour,
      minute,
      Math.min(second!, 59),
      Number(`${parts.fraction ?? ''}000`.slice(0, 3)),
    ),
  );
  const isReal =
    local.getUTCFullYear() === year &&
    local.getUTCMonth() === month - 1 &&
    local.getUTCDate() === day &&
    minute! < 60 &&
    second! <= 60;
  return isReal ? local.getTime() - offset * 60_000 : Number.NaN;
}

function offsetMinutes(zone: string | undefined): number {
  if (zone === undefined) throw new Invalid('needs a time and a time zone, such as Z or +02:00');
  const numeric = /^([+-])([01]\d|2[0-3]):?(\d\d)?$/.exec(zone);
  if (numeric) return (numeric[1] === '-' ? -1 : 1) * (Number(numeric[2]) * 60 + Number(numeric[3] ?? 0));
  const hours = ZONE_HOURS[zone.toUpperCase()];
  if (hours === undefined) throw new Invalid('has an unknown or ambiguous time zone; give an offset such as +02:00');
  return hours * 60;
}

export interface ListUnsubscribe {
  url?: string;
  /** An address, or a `mailto:` URL. Either may end in `?subject=…`. */
  mailto?: string;
  /** RFC 8058: a POST to `url`, which must be https, unsubscribes without a question. */
  oneClick?: boolean;
}

const MAX_URL_LENGTH = MAX_LINE_OCTETS - 'List-Unsubscribe: <>,'.length;
const LIST_ID = /^[\w!#$%&'*+/=?^`{|}~-]+(\.[\w!#$%&'*+/=?^`{|}~-]+)+$/;

export function readListUnsubscribe(input: Input): string | Readonly<ListUnsubscribe> | undefined {
  if (typeof input.raw('listUnsubscribe') === 'string') return input.parseString('listUnsubscribe', readFieldValue);
  const fields = input.object('listUnsubscribe', { known: ['url', 'mailto', 'oneClick'] });
  if (!fields) return undefined;
  const url = fields.parseString('url', readWebUrl);
  const mailto = fields.parseString('mailto', readMailto);
  const oneClick = fields.boolean('oneClick');
  const isUrlRefused = fields.has('url') && url === undefined;
  if (!fields.has('url') && !fields.has('mailto')) input.report('listUnsubscribe', 'needs a url, a mailto or both');
  else if (oneClick && !isUrlRefused && !/^https:/i.test(url ?? ''))
    fields.report('oneClick', 'needs an https url (RFC 8058)');
  return Object.freeze({ url, mailto, oneClick });
}

/** The value is never encoded, and is folded only between URLs (RFC 2369 §2). */
export function formatListUnsubscribe(value: string | ListUnsubscribe): string {
  if (typeof value === 'string') return foldField('List-Unsubscribe', value.split(' '));
  const { url, mailto } = value;
  const tokens = url && mailto ? [`<${url}>,`, `<${mailto}>`] : [`<${url || mailto}>`];
  const oneClick = value.oneClick ? 'List-Unsubscribe-Post: List-Unsubscribe=One-Click\r\n' : '';
  return foldField('List-Unsubscribe', tokens) + oneClick;
}

/** `news.example.com` or `Label <news.example.com>` (RFC 2919). */
export function readListId(text: string): string {
  const { id } = splitListId(readOneLine(text));
  if (id.length > 255 || !LIST_ID.test(id))
    throw new Invalid("must look like 'news.example.com' or 'News <news.example.com>'; it is not a URL or an address");
  return text.trim();
}

export function formatListId(text: string): string {
  const { label, id } = splitListId(text);
  return foldField('List-Id', [...(label ? phraseTokens(label, roomAfter('List-Id')) : []), `<${id}>`]);
}

export function splitListId(value: string): { label: string; id: string } {
  const text = value.trim();
  const open = text.lastIndexOf('<');
  if (open < 0 || !text.endsWith('>')) return { label: '', id: text };
  const label = text.slice(0, open).trim();
  return {
    label: /^".*"$/.test(label) ? label.slice(1, -1).replace(/\\(.)/g, '$1') : label,
    id: text.slice(open + 1, -1),
  };
}

function readFieldValue(text: string): string {
  const value = readOneLine(text).trim();
  const urls = value.slice(1, -1).split(/> *, *</);
  if (!value.startsWith('<') || !value.endsWith('>') || urls.some((url) => !/^[a-z][a-z0-9+.-]*:[^<>]+$/i.test(url))) {
    throw new Invalid(
      "as a string it is the header's value, such as '<https://example.com/u>'; or pass { url, mailto }",
    );
  }
  return urls.map((url) => `<${escapeUrl(url)}>`).join(', ');
}

function readWebUrl(text: string): string {
  const url = readOneLine(text).trim();
  if (!/^https?:\/\//i.test(url) || !URL.canParse(url)) throw new Invalid('must be an http or https URL');
  return escapeUrl(/[^!-~]/.test(url) ? new URL(url).href : url);
}

export function readMailto(text: string): string {
  const [, scheme, recipient = '', query = ''] = /^(mailto:)?([^?]*)(.*)$/is.exec(readOneLine(text).trim())!;
  const address = Address.parse({ address: scheme ? unescape(recipient) : recipient });
  // RFC 6068 §2: these are allowed in an address, but mean something else in a URL.
  const escapeReserved = (part: string, reserved: RegExp): string =>
    part.replace(reserved, (character) => escapeBytes(character, '%'));
  return escapeUrl(
    `mailto:${escapeReserved(wireFormOf(address), /[%/?#&,;=[\]]/g)}${escapeReserved(query, /#|%(?![0-9a-f]{2})/gi)}`,
  );
}

function escapeUrl(url: string): string {
  const escaped = url.replace(/[^!-~]+|[<>"]/g, (run) => escapeBytes(run, '%'));
  if (escaped.length > MAX_URL_LENGTH)
    throw new Invalid(`a URL cannot be folded, so it may have at most ${MAX_URL_LENGTH} characters`);
  return escaped;
}
