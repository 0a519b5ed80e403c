// Templates for the header of a message: addresses, and the values of further header fields.
import { Address } from '../address/address.js';
import { MailError } from '../errors/mail-error.js';
import { phrase } from '../errors/wording.js';
import { describeRepeatedField } from '../recipient-list/columns.js';
import type { Row } from '../recipient-list/row.js';
import { Invalid } from '../validation/input.js';
import { type Merged, Value } from './merged.js';
import { RefusedValue, type Rendering } from './rendering.js';
import { Template } from './template.js';

/** A line break in a cell is no reason to leave a reader out, and must not start a header. */
export function onOneLine(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029]+/gu, ' ').trim();
}

/**
 * Reads a rendered `Name <address>`. Only the template's own brackets count, so a value in the name may hold commas,
 * quotes and brackets, and cannot change the address. Returns `undefined` if there is no address at all.
 */
export function addressOf(merged: Merged, templateName: string): Address | undefined {
  const text = merged.join('');
  const own = merged.map((piece) => (piece instanceof Value ? '_'.repeat(piece.written.length) : piece)).join('');
  const open = /<[^<>]*>\s*$/.exec(own)?.index;
  const address = (open === undefined ? text : text.slice(open + 1, own.lastIndexOf('>'))).trim();
  if (address === '') return undefined;
  const name = onOneLine(text.slice(0, open ?? 0));
  const isQuoted = /^\s*".*"\s*$/s.test(own.slice(0, open));
  try {
    // A cell that stands alone may hold a name too.
    if (open === undefined && /^\s*_*\s*$/.test(own)) return Address.parse(address);
    return Address.parse({ name: (isQuoted ? name.slice(1, -1) : name).trim() || undefined, address });
  } catch (error) {
    if (!(error instanceof MailError)) throw error;
    throw new RefusedValue(phrase`The ${templateName} template gives no address for this row. ${error.wording}`);
  }
}

const OUTPUT = /\{\{\{[^{}]*\}\}\}|\{\{[^{}]*\}\}/g;
/** Liquid would read some of `{{pm:unsubscribe}}` or `{{{name}}}`, and drop the rest. */
const NOT_LIQUID = /^\{\{(?:\{|[^|"']*:)/;
const OWN_NAME = /\{%-?\s*(?:for|assign|capture)\s+([\w-]+)/g;

/** Providers have placeholders of their own for headers, so braces that name no column stay as they are written. */
export class HeaderTemplate {
  readonly name: string;
  readonly source: string;
  /** Each `{{ }}`, with the fields that it cannot do without. Those are `undefined` if it is not Liquid at all. */
  readonly #outputs: { text: string; needs: string[] | undefined }[];
  /** The template for each set of outputs that stay. */
  readonly #templates = new Map<string, Template | undefined>();

  constructor(name: string, source: string) {
    this.name = name;
    this.source = source;
    const ownNames = ['forloop', ...Array.from(source.matchAll(OWN_NAME), ([, own]) => own)];
    this.#outputs = (source.match(OUTPUT) ?? []).map((text) => {
      const fields = NOT_LIQUID.test(text) ? undefined : this.#parse(text)?.fields;
      if (!fields || (fields.length === 0 && !text.includes('|'))) return { text, needs: undefined };
      const needs = fields.map(({ field }) => field).filter((field) => !ownNames.includes(field));
      return { text, needs: /^[^|]*\|\s*default\b/.test(text) ? [] : needs };
    });
  }

  merge(row: Row, supplied: Row, rendering: Rendering): string {
    const isKnown = (field: string): boolean =>
      Object.hasOwn(row, field) ||
      field in supplied ||
      describeRepeatedField(row, (each) => each === field) !== undefined;
    const staying = this.#outputs.filter(({ needs }) => !needs?.every(isKnown)).map(({ text }) => text);
    const key = staying.join('');
    if (!this.#templates.has(key)) {
      const keep = (text: string): string => (staying.includes(text) ? `{% raw %}${text}{% endraw %}` : text);
      this.#templates.set(key, this.#parse(this.source.replace(OUTPUT, keep)));
    }
    const template = this.#templates.get(key);
    for (const text of template ? staying : [this.source])
      rendering.onDoubt?.('literal-braces', `${this.name}: ${text}`);
    return template ? onOneLine(template.merge(row, supplied, rendering).join('')) : this.source;
  }

  #parse(source: string): Template | undefined {
    try {
      return Template.reader(`${this.name} header`, 'text')(source);
    } catch (error) {
      if (error instanceof Invalid) return undefined;
      throw error;
    }
  }
}
