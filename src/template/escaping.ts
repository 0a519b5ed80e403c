import { CaptureTag, type Context, Drop, filters, type Liquid, toValue } from 'liquidjs';
import { percentEncode } from '../encoding/header-text.js';

/** One of a reader's values, where a template shows it. It is never empty. */
export class Value {
  constructor(
    readonly text: string,
    /** This is the value as it stands in the result, such as escaped for HTML. */
    readonly written: string,
  ) {}

  toString(): string {
    return this.written;
  }
}

/** A rendered template, in which the template's own text can still be told from the reader's values. */
export type Merged = readonly (string | Value)[];

// Sees to it that a value is escaped once, whichever filters and tags it passes through.

/** Where a template's result goes, which decides how a value is escaped. */
export type Language = 'text' | 'html' | 'url';
export type Filter = (this: unknown, ...values: unknown[]) => unknown;

const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&#34;', "'": '&#39;' };
const ESCAPES: Record<Language, (text: string) => string> = {
  text: (text) => text,
  html: escapeHtml,
  url: percentEncode,
};
/** None of these decodes anything, so from escaped text and escaped arguments they make escaped text. */
const KEEP_ESCAPED = (
  'append prepend strip lstrip rstrip strip_newlines strip_html normalize_whitespace upcase downcase capitalize ' +
  'replace replace_first replace_last remove remove_first remove_last truncate truncatewords'
).split(' ');

export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (char) => ENTITIES[char]!);
}

/** What `{{ output }}` writes. */
export function pieceOf(output: unknown, language: Language): string | Value {
  if (output instanceof Escaped) return Escaped.pieceOf(output);
  const text = textOf(output);
  return new Value(text, ESCAPES[language](text));
}

/** What `{{ output | raw }}` writes. */
export function textOf(output: unknown): string {
  const value = toValue(output) as string | number | unknown[] | null | undefined;
  return Array.isArray(value) ? value.map(textOf).join('') : String(value ?? '');
}

/** Templates that were written for engines that do not escape say so themselves. */
export function escapeOnlyOnce(engine: Liquid, language: 'html' | 'url'): void {
  const escape = (value: unknown): string => String(pieceOf(value, language));
  engine.registerTag('capture', EscapedCapture);
  for (const name of language === 'html' ? ['escape', 'xml_escape'] : ['url_encode', 'cgi_escape']) {
    engine.registerFilter(name, (value: unknown) => new Escaped(pieceOf(value, language)));
  }
  for (const name of KEEP_ESCAPED) {
    const filter = filters[name] as Filter;
    engine.registerFilter(name, function (...values: unknown[]): unknown {
      const plain = filter.apply(this, values);
      if (!values.some((value) => value instanceof Escaped)) return plain;
      const escaped = values.map((value) => (typeof value === 'number' ? value : escape(value)));
      return new Escaped(textOf(filter.apply(this, escaped)), textOf(plain));
    });
  }
  if (language === 'url') return;
  const rewriting = (pattern: RegExp, replacement: string) => (value: unknown) =>
    new Escaped(escape(value).replace(pattern, replacement));
  engine.registerFilter('escape_once', rewriting(/&amp;(?=(?:[a-z]+|#\d+);)/gi, '&'));
  engine.registerFilter('newline_to_br', rewriting(/\r?\n/g, '<br />\n'));
}

/** Text that has been escaped, and must not be again. To a filter, a comparison or `raw`, it is the string `plain`. */
class Escaped extends Drop {
  readonly #piece: string | Value;
  readonly #plain: string;

  constructor(piece: string | Value, plain = String(piece)) {
    super();
    this.#piece = piece;
    this.#plain = plain;
  }

  static pieceOf(escaped: Escaped): string | Value {
    return escaped.#piece;
  }

  get size(): number {
    return this.#plain.length;
  }

  override valueOf(): string {
    return this.#plain;
  }
}

class EscapedCapture extends CaptureTag {
  override *render(context: Context): Generator<unknown, void, string> {
    yield* super.render(context);
    const scope = context.bottom() as Record<string, unknown>;
    scope[this.variable] = new Escaped(textOf(scope[this.variable]));
  }
}
