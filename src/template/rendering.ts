// What the filters and tags know about the rendering that they are part of, and how they refuse a value.
import type { Context } from 'liquidjs';
import { MailError } from '../errors/mail-error.js';
import type { Wording } from '../errors/wording.js';
import type { StoredValues } from '../recipient-list/row.js';

/** How a newsletter reads and writes numbers and dates. */
export interface Regional {
  locale?: string;
  timeZone?: string;
}

/**
 * A reading of a cell that stands, but that a check should weigh.
 * - `decimal-dot`: a number such as `1.234` was read as Liquid writes numbers.
 * - `decimal-comma`: a number such as `9,90` shows that the list writes them otherwise.
 * - `no-date`: the date filter left a text as it is.
 * - `literal-braces`: braces in a header name no column, and were left as they are.
 */
export type Doubt = 'decimal-dot' | 'decimal-comma' | 'no-date' | 'literal-braces';

export interface Rendering extends Regional {
  /** It is set for some rows of a workbook, whose texts `locale` must not turn into other values. */
  stored?: StoredValues;
  onDoubt?: (doubt: Doubt, cell: string) => void;
}

/** @internal A filter of Liquid. */
export type Filter = (this: { context: Context }, ...values: unknown[]) => unknown;

/** No template can name a symbol, and Liquid passes the globals on to each context that it derives. */
const RENDERING = Symbol('rendering');

export function globalsFor(rendering: Rendering): object {
  // Liquid would take a missing field `size` for the number of globals.
  return { size: undefined, [RENDERING]: rendering };
}

/** @internal */
export function renderingOf({ globals }: Context): Rendering {
  return (globals as { [RENDERING]: Rendering })[RENDERING];
}

/** A reader's value could be read in two ways, or would do harm where it stands. `Newsletter.check` calls it an error. */
export class RefusedValue extends MailError {
  constructor(message: Wording) {
    super('INVALID_INPUT', message);
  }
}

/** Making an `Intl` formatter costs as much as a hundred uses of it. A newsletter needs only a few. */
const MAX_REMEMBERED = 200;
const remembered = new Map<string, unknown>();

export function remember<T>(key: string, make: () => T): T {
  if (remembered.has(key)) return remembered.get(key) as T;
  if (remembered.size >= MAX_REMEMBERED) remembered.clear();
  const value = make();
  remembered.set(key, value);
  return value;
}
