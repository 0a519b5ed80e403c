// Reads header fields and addresses out of plain text. Reports hold them in parts of their own, but also in the middle
// of their prose, cut short or indented, where a strict parser would find nothing.
import { Address } from '../address/address.js';
import { enforceLimit } from '../validation/limits.js';

/** The values of each field, by its name in lower case. */
export type FieldMap = Map<string, string[]>;

const MAX_RECIPIENTS = 5000;
const FIELD = /^ {0,8}([A-Za-z][\w-]{0,60}) ?:(.*)$/s;
/** A quoted or plain local part, and a domain. Scripts that put no spaces around an address do not count as part of it. */
const ADDRESS =
  /(?:"[^"\n]{1,64}"|(?<![\w.+=%'-])[\w#$&][\w.!#$%&'*+/=?^`{|}~-]{0,127}|(?<=^|[\s<;("])[^\s<>()[\]:;,"@]{1,64})@[\p{L}\p{N}][\p{L}\p{M}\p{N}._-]{0,254}/gu;
/** Where Chinese, Japanese or Korean prose goes on right after an ASCII domain. */
const PROSE_AFTER_DOMAIN = /(?<=@[\w.-]{1,254}\.[a-z]{2,24})[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}].*/u;

/** Gives each field as its name in lower case and its unfolded value. Other lines are passed over. */
export function* fieldsOf(text: string): Generator<[name: string, value: string]> {
  let field: [string, string] | undefined;
  let indent = 0;
  for (const line of text.split('\n')) {
    const depth = line.search(/\S/);
    // Some servers do not indent the further lines of a reply that they quote.
    if (field && (depth > indent || /^[45]\d\d[ -]/.test(line))) {
      field[1] += ` ${line.trim()}`;
      continue;
    }
    if (field) yield [field[0], field[1].trim()];
    const [, name, value = ''] = FIELD.exec(line) ?? [];
    field = name === undefined ? undefined : [name.toLowerCase(), value.trim()];
    indent = depth;
  }
  if (field) yield [field[0], field[1].trim()];
}

export function toFieldMap(fields: Iterable<[name: string, value: string]>): FieldMap {
  const map: FieldMap = new Map();
  for (const [name, value] of fields) if (!map.get(name)?.push(value)) map.set(name, [value]);
  return map;
}

/** Every valid address in the text, in order. */
export function addressesIn(text = ''): string[] {
  if (!text.includes('@')) return [];
  const candidates = text.match(ADDRESS) ?? [];
  enforceRecipients(candidates.length);
  return candidates.flatMap((found) => {
    const address = found
      .replace(/^'|\.\..[^@]*$/g, '')
      .replace(PROSE_AFTER_DOMAIN, '')
      .replace(/[._-]{1,9}$/, '');
    return toMailbox(address) ?? [];
  });
}

export function enforceRecipients(count: number): void {
  enforceLimit('The number of addresses in the report', count, MAX_RECIPIENTS, 'No mail server writes such a report.');
}

/** A suppression list reads `*@example.org` as a whole domain, so no report may name that. */
export function toMailbox(address: string): string | undefined {
  const parsed = Address.tryParse({ address });
  return parsed?.local === '*' ? undefined : parsed?.address;
}

/** The form in which two spellings of one address are equal. */
export function keyOf(address: string): string {
  return Address.tryParse({ address })?.key ?? address.toLowerCase();
}

/** Gives the id with its angle brackets, which some reports leave out. */
export function messageIdIn(text = ''): string | undefined {
  const id = /<([^<>\s]{1,900})>/.exec(text)?.[1] ?? /^[^<>\s@]{1,600}@[^<>\s]{1,300}$/.exec(text)?.[0];
  return id && `<${id}>`;
}
