// Liquid, set up so that a value stays text and a template stays away from files.
import {
  CaptureTag,
  type Context,
  Drop,
  type Emitter,
  filters,
  Liquid,
  type Template,
  toValue,
  toValueSync,
} from 'liquidjs';
import { enforceMessageSize } from '../content/ready-message.js';
import { percentEncode } from '../encoding/escapes.js';
import { type Merged, Value } from './merged.js';

/** Where a template's result goes, which decides how a value is escaped. */
export type Language = 'text' | 'html' | 'url';

const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&#34;', "'": '&#39;' };
const ESCAPES: Record<Language, (text: string) => string> = {
  text: (text) => text,
  html: escapeHtml,
  url: percentEncode,
};
/** Characters and items that filters may make for one reader. A range such as `(1..count)` is made whole. */
const MEMORY_LIMIT = 20_000_000;

const engines: Partial<Record<Language, Liquid>> = {};

export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (char) => ENTITIES[char]!);
}

export function engineFor(language: Language): Liquid {
  return (engines[language] ??= createEngine(language));
}

export function merge(engine: Liquid, templates: Template[], context: Context): Merged {
  const collector = new Collector();
  toValueSync(engine.renderer.renderTemplates(templates, context, collector));
  return collector.pieces;
}

/** Text that has been escaped, and must not be again. To a filter or a comparison it is a string. */
class Escaped extends Drop {
  readonly #piece: string | Value;

  constructor(piece: string | Value) {
    super();
    this.#piece = piece;
  }

  static pieceOf(escaped: Escaped): string | Value {
    return escaped.#piece;
  }

  get size(): number {
    return this.valueOf().length;
  }

  override valueOf(): string {
    return String(this.#piece);
  }
}

class EscapedCapture extends CaptureTag {
  override *render(context: Context): Generator<unknown, void, string> {
    yield* super.render(context);
    const scope = context.bottom() as Record<string, unknown>;
    scope[this.variable] = new Escaped(textOf(scope[this.variable]));
  }
}

class Collector implements Emitter {
  readonly pieces: (string | Value)[] = [];
  buffer = '';
  #length = 0;

  write(output: unknown): void {
    const piece = output instanceof Value ? output : textOf(output);
    const { length } = String(piece);
    if (length > 0) this.pieces.push(piece);
    enforceMessageSize((this.#length += length));
  }
}

function createEngine(language: Language): Liquid {
  const toPiece = (output: unknown): string | Value => {
    if (output instanceof Escaped) return Escaped.pieceOf(output);
    const text = textOf(output);
    return new Value(text, ESCAPES[language](text));
  };
  const engine = new Liquid({
    // It is declared to return a string, but the result goes to the emitter as it is.
    outputEscape: toPiece as (output: unknown) => string,
    strictVariables: true,
    strictFilters: true,
    lenientIf: true,
    // An empty cell is a missing value, which plain Liquid would take for true.
    jsTruthy: true,
    memoryLimit: MEMORY_LIMIT,
    templates: {},
  });
  for (const name of ['include', 'render', 'layout'])
    engine.registerTag(name, { parse: refuseFile, render: refuseFile });
  engine.registerFilter('default', function (value: unknown, ...rest: unknown[]): unknown {
    return value === 0 ? value : (filters.default as (...values: unknown[]) => unknown).call(this, value, ...rest);
  });
  if (language === 'text') return engine;

  // Templates that were written for engines that do not escape say so themselves.
  engine.registerTag('capture', EscapedCapture);
  const escapeFilters = language === 'html' ? ['escape', 'xml_escape'] : ['url_encode', 'cgi_escape'];
  for (const name of escapeFilters) engine.registerFilter(name, (value: unknown) => new Escaped(toPiece(value)));
  if (language === 'html') {
    const rewriting = (pattern: RegExp, replacement: string) => (value: unknown) =>
      new Escaped(String(toPiece(value)).replace(pattern, replacement));
    engine.registerFilter('escape_once', rewriting(/&amp;(?=(?:[a-z]+|#\d+);)/gi, '&'));
    engine.registerFilter('newline_to_br', rewriting(/\r?\n/g, '<br />\n'));
  }
  return engine;
}

function refuseFile(): never {
  throw new Error('a template cannot read files, so put their text into it');
}

function textOf(output: unknown): string {
  const value = toValue(output) as string | number | unknown[] | null | undefined;
  return Array.isArray(value) ? value.map(textOf).join('') : String(value ?? '');
}
