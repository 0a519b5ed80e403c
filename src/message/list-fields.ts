import { unescape } from 'node:querystring';
import { Address, wireFormOf } from '../address/address.js';
import { type Input, Invalid } from '../checking/input.js';
import { MAX_LINE_OCTETS } from '../content/lines.js';
import { escapeBytes } from '../encoding/escapes.js';
import { foldField, phraseTokens, roomAfter } from '../encoding/header-text.js';
import { readOneLine } from './custom-headers.js';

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

/** RFC 2369 §2: never encoded, and folded only between URLs. */
export function formatListUnsubscribe(value: string | ListUnsubscribe): string {
  if (typeof value === 'string') return foldField('List-Unsubscribe', value.split(' '));
  const urls = [value.url, value.mailto].filter(Boolean).map((url) => `<${url}>`);
  const oneClick = value.oneClick ? 'List-Unsubscribe-Post: List-Unsubscribe=One-Click\r\n' : '';
  return formatListUnsubscribe(urls.join(', ')) + oneClick;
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
