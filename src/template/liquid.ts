// Liquid, set up so that a value stays text and a template stays away from files.
import { type Context, type Emitter, filters, Liquid, type Template, toValue, toValueSync } from 'liquidjs';
import { enforceMessageSize } from '../wire/ready-message.js';
import { escapeOnlyOnce, type Filter, type Language, type Merged, pieceOf, textOf, Value } from './escaping.js';

/** Characters and items that filters may make for one reader. A range such as `(1..count)` is made whole. */
const MEMORY_LIMIT = 20_000_000;
/** One template may take this long for one reader. Loops inside loops take time without taking memory. */
const TIME_LIMIT_MS = 10_000;

const DATE_FILTERS = ['date', 'date_to_string', 'date_to_long_string', 'date_to_rfc822', 'date_to_xmlschema'];

const engines: Partial<Record<Language, Liquid>> = {};

export function engineFor(language: Language): Liquid {
  return (engines[language] ??= createEngine(language));
}

export function merge(engine: Liquid, templates: Template[], context: Context): Merged {
  const collector = new Collector();
  toValueSync(engine.renderer.renderTemplates(templates, context, collector));
  return collector.pieces;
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
  const engine = new Liquid({
    // It is declared to return a string, but the result goes to the emitter as it is.
    outputEscape: (output: unknown) => pieceOf(output, language) as string,
    strictVariables: true,
    strictFilters: true,
    lenientIf: true,
    // An empty cell is a missing value, which plain Liquid would take for true.
    jsTruthy: true,
    memoryLimit: MEMORY_LIMIT,
    renderLimit: TIME_LIMIT_MS,
    // Liquid would take a missing field `size` for the number of globals.
    globals: { size: undefined },
    templates: {},
  });
  for (const name of ['include', 'render', 'layout'])
    engine.registerTag(name, { parse: refuseFile, render: refuseFile });
  engine.registerFilter('default', function (value: unknown, ...rest: unknown[]): unknown {
    const result = value === 0 ? value : (filters.default as Filter).call(this, value, ...rest);
    return result === toValue(value) ? value : result;
  });
  for (const name of DATE_FILTERS) engine.registerFilter(name, keepingTheDay(name));
  if (language !== 'text') escapeOnlyOnce(engine, language);
  return engine;
}

/** JavaScript reads `2026-03-01` as midnight in UTC, which is the day before in any zone to the west. */
function keepingTheDay(name: string): Filter {
  const filter = filters[name] as Filter;
  return function (value, ...rest) {
    const day: unknown = toValue(value);
    const isDay = typeof day === 'string' && /^\d{4}-\d\d-\d\d$/.test(day) && !Number.isNaN(Date.parse(day));
    if (!isDay) return filter.call(this, value, ...rest);
    // The argument after the format is a zone to convert to, which would move the day again.
    return filter.call(this, `${day}T00:00`, ...(name === 'date' ? rest.slice(0, 1) : rest));
  };
}

function refuseFile(): never {
  throw new Error('a template cannot read files, so put their text into it');
}
