import {
  analyzeSync,
  Context,
  type Liquid,
  LiquidError,
  type Template as Parsed,
  UndefinedVariableError,
} from 'liquidjs';
import { Invalid } from '../checking/input.js';
import { nearestName } from '../checking/nearest-name.js';
import { MailError, messageOf } from '../errors/mail-error.js';
import { phrase, term, type Wording } from '../errors/phrase.js';
import { quote } from '../errors/wording.js';
import { keyOf, listColumns } from '../table/columns.js';
import type { Row } from '../table/row.js';
import type { Language } from './escaping.js';
import { engineFor, merge } from './liquid.js';
import type { Merged } from './merged.js';
import { findMissingField } from './missing-field.js';

const IF_OPTIONAL = 'If it is optional, use "if", or "default" as its first filter.';

/** A template asked for a column that the row does not have. */
export class MissingField extends MailError {
  readonly field: string;

  constructor(templateName: string, field: string, row: Row) {
    const columns = Object.keys(row);
    const nearest = columns.includes(field) ? undefined : nearestName(keyOf(field), columns);
    const lacksSecret = templateName === 'unsubscribe.url' && field === 'token';
    const fix = lacksSecret
      ? term('unsubscribe.secret', `${IF_OPTIONAL} For a signed token, set unsubscribe.secret.`)
      : IF_OPTIONAL;
    const guess = nearest ? `Did you mean ${quote(nearest)}? ` : '';
    super(
      'INVALID_INPUT',
      phrase`The ${nameInMessage(templateName)} template uses ${quote(field)}, which is not among the columns ${listColumns(columns)}. ${guess}${fix}`,
    );
    this.field = field;
  }
}

/** The names of the other templates are plain words, which suit every caller. */
function nameInMessage(templateName: string): Wording {
  return templateName === 'unsubscribe.url' ? term(templateName) : templateName;
}

/** One parsed Liquid template. */
export class Template {
  readonly source: string;
  readonly #name: string;
  readonly #engine: Liquid;
  readonly #parsed: Parsed[];
  #globals: object | undefined;

  /** A parser for the option `name`. */
  static reader(name: string, language: Language): (source: string) => Template {
    return (source) => new Template(name, language, source);
  }

  private constructor(name: string, language: Language, source: string) {
    this.source = source;
    this.#name = name;
    this.#engine = engineFor(language);
    try {
      this.#parsed = this.#engine.parse(source.replace(/^\ufeff/, ''));
    } catch (error) {
      throw new Invalid(`is not a valid template: ${quote(messageOf(error), 300)}`);
    }
  }

  /** `supplied` holds the fields that we add to the row. */
  merge(row: Row, supplied: Row): Merged {
    // A copy, because `increment` writes to it.
    const context = new Context(
      { ...row, ...supplied },
      this.#engine.options,
      { sync: true },
      { liquid: this.#engine },
    );
    try {
      return merge(this.#engine, this.#parsed, context);
    } catch (error) {
      const cause = LiquidError.is(error) ? error.originalError : undefined;
      if (cause instanceof MailError) throw cause;
      const field = error instanceof UndefinedVariableError && (cause as { variableName?: string }).variableName;
      if (field) throw this.#missing(field, row);
      throw new MailError(
        'INVALID_INPUT',
        phrase`The ${nameInMessage(this.#name)} template failed: ${quote(messageOf(error), 300)}.`,
        {
          cause: error,
        },
      );
    }
  }

  /** Throws if some reader would need a field that `columns`, a row with all of the list's fields, lacks. */
  checkColumns(columns: Row, supplied: readonly string[]): void {
    const missing = findMissingField(this.#parsed, (name) => Object.hasOwn(columns, name) || supplied.includes(name));
    if (missing !== undefined) throw new MissingField(this.#name, missing, columns);
  }

  /** A loop's item, an assigned name or a part of a value is no column, so its absence says nothing about the list. */
  #missing(field: string, row: Row): MailError {
    this.#globals ??= analyzeSync(this.#parsed, { partials: false }).globals;
    if (Object.hasOwn(this.#globals, field)) return new MissingField(this.#name, field, row);
    const message = `The ${this.#name} template uses ${quote(field)}, which has no value for this row.`;
    return new MailError('INVALID_INPUT', `${message} ${IF_OPTIONAL}`);
  }
}
