// The formal syntax is in RFC 3501 §9, under `body` and `envelope`.
import { quotedString } from '../encoding/escapes.js';
import { type AddressEntry, readAddressEntries } from './addresses.js';
import { isMessage, isMultipart } from './content-fields.js';
import type { Header } from './fields.js';
import { encodeHeader } from './header-text.js';
import type { TreeNode } from './tree.js';

const NIL = 'NIL';

export function bodyStructureOf({ span, header, type, disposition, children }: TreeNode): string {
  const [mediaType, subtype] = type.value.toUpperCase().split('/');
  const field = (name: string): string => string(header.written(name)[0]);
  const languages = header.get('content-language')?.match(/[a-z][\w-]*/gi) ?? [];
  const extensions = [
    disposition ? list([string(disposition.value.toUpperCase()), parameterList(disposition.parameters)]) : NIL,
    list(languages.map(string)),
    field('content-location'),
  ];
  if (isMultipart(span.content)) {
    const parts = children.map(bodyStructureOf).join('');
    return list([parts, string(subtype), parameterList(type.parameters), ...extensions]);
  }
  const isText = mediaType === 'TEXT';
  const needsCharset = isText && !type.parameters.has('charset');
  const attached = isMessage(span.content) && subtype === 'RFC822' ? children[0] : undefined;
  return list([
    string(mediaType),
    string(subtype),
    parameterList(needsCharset ? new Map([['charset', 'US-ASCII'], ...type.parameters]) : type.parameters),
    field('content-id'),
    field('content-description'),
    string(span.content.encoding.toUpperCase()),
    span.end - span.bodyStart,
    ...(attached ? [envelopeOf(attached.header), bodyStructureOf(attached)] : []),
    ...(attached || isText ? [span.bodyLines] : []),
    field('content-md5'),
    ...extensions,
  ]);
}

function envelopeOf(header: Header): string {
  const field = (name: string): string => string(header.written(name)[0]);
  const addresses = (name: string, absent = NIL): string => {
    const entries = header.written(name).flatMap((written) => readAddressEntries(written, () => {}));
    return entries.length > 0 ? `(${entries.map(addressOf).join('')})` : absent;
  };
  const from = addresses('from');
  return list([
    field('date'),
    field('subject'),
    from,
    addresses('sender', from),
    addresses('reply-to', from),
    addresses('to'),
    addresses('cc'),
    addresses('bcc'),
    field('in-reply-to'),
    field('message-id'),
  ]);
}

function addressOf(entry: AddressEntry): string {
  if ('group' in entry) return list([NIL, NIL, string(entry.group && encodeHeader(entry.group)), NIL]);
  return list([string(entry.name && encodeHeader(entry.name)), NIL, string(entry.local), string(entry.domain)]);
}

function parameterList(parameters: ReadonlyMap<string, string>): string {
  const sevenBit = (value: string): string => (/[^ -~]/.test(value) ? encodeHeader(value) : value);
  return list([...parameters].flatMap(([name, value]) => [string(name.toUpperCase()), string(sevenBit(value))]));
}

function list(items: (string | number)[]): string {
  return items.length > 0 ? `(${items.join(' ')})` : NIL;
}

/** A quoted string holds only 7-bit text on one line. Anything else is a literal, which holds all but NUL. */
function string(value: string | undefined): string {
  if (value === undefined) return NIL;
  const text = value.replaceAll('\0', '');
  return /[^\t -~]/.test(text) ? `{${Buffer.byteLength(text)}}\r\n${text}` : quotedString(text);
}
