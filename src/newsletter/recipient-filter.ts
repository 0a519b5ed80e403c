import { Address } from '../address/address.js';
import { abortError } from '../async/abort.js';
import { MailError, toMailError } from '../errors/mail-error.js';
import { hasConsentColumn, optOutColumnOf } from '../recipient-list/consent.js';
import { isRereadable } from '../recipient-list/read-recipients.js';
import { originOf, type Row } from '../recipient-list/row.js';
import { MissingField } from '../template/template.js';
import { isRecord } from '../validation/input.js';
import { enforceLimit } from '../validation/limits.js';
import type { Definition } from './definition.js';
import { KeyTable } from '../recipient-list/key-table.js';
import { atLineOf, checkColumns, type Reader, readerOf, personalize } from './personalize.js';
import type { Outcome } from './summary.js';

export type Rows = Iterable<Row> | AsyncIterable<Row>;

/** Their addresses stay in memory, to find repeats. */
const MAX_READERS = 10_000_000;

interface FilterOptions {
  /** With `false`, consent columns are not looked at. */
  consent?: false;
  signal?: AbortSignal;
}

/** Goes down a list, and tells its readers from its bad rows, repeats and opt-outs, and a row's faults from the list's own. */
export class RecipientFilter {
  readonly #definition: Definition;
  readonly #keys = new KeyTable();
  /** Every field that any row has had, with one of its values. */
  readonly #columns: Row = Object.create(null) as Row;
  /** Each reader with a row that says no, and the place in `#optOutColumns` of the column that does. */
  readonly #optOuts = new KeyTable();
  readonly #optOutColumns: string[] = [];
  readonly #heedsConsent: boolean;
  #knowsEveryColumn = false;

  /** Throws if `rows` is an array, and a template needs a field that none of them has. */
  static async open(definition: Definition, rows: Rows, options: FilterOptions): Promise<RecipientFilter> {
    const filter = new RecipientFilter(definition, rows, options);
    if (filter.#heedsConsent && (Array.isArray(rows) || isRereadable(rows)))
      await filter.#findOptOuts(rows, options.signal);
    return filter;
  }

  private constructor(definition: Definition, rows: Rows, { consent }: FilterOptions) {
    if (typeof rows === 'string') {
      throw new MailError('INVALID_INPUT', 'Expected rows, not a string. For a file, pass readRecipients(path).');
    }
    this.#definition = definition;
    // Nobody can opt out of mail without an unsubscribe link, such as a notice of changed terms.
    this.#heedsConsent = consent !== false && definition.unsubscribe !== undefined;
    if (!Array.isArray(rows) || !rows.some(isRecord)) return;
    for (const row of rows as Row[]) this.#noteColumns(row);
    this.#checkColumns(this.#columns);
  }

  /** Throws if the row is the first of a table, and a template needs a column that it lacks. */
  admit(row: Row): Reader | Outcome {
    if (!this.#knowsEveryColumn) {
      this.#noteColumns(row);
      if (originOf(row)?.hasEveryColumn) this.#checkColumns(row);
    }
    const ownColumn = this.#heedsConsent && isRecord(row) ? optOutColumnOf(row) : undefined;
    let reader: Reader;
    try {
      reader = readerOf(row);
    } catch (error) {
      if (ownColumn) return { row, status: 'suppressed', column: ownColumn };
      return { row, status: 'failed', error: toMailError(error, 'INVALID_ADDRESS', 'Cannot read the row') };
    }
    if (this.#keys.get(reader.address.key)) return { row, status: 'duplicate' };
    enforceLimit('The number of readers', this.#keys.size + 1, MAX_READERS, 'Split the list.');
    this.#keys.set(reader.address.key, 1);
    const place = this.#optOuts.size > 0 ? this.#optOuts.get(reader.address.key) : undefined;
    const column = ownColumn ?? (place === undefined ? undefined : this.#optOutColumns[place]);
    return column ? { row, status: 'suppressed', column } : reader;
  }

  /** An address may have several rows, as in merged exports. One that says no counts, even if it comes last. */
  async #findOptOuts(rows: Rows, signal: AbortSignal | undefined): Promise<void> {
    for await (const row of rows) {
      if (signal?.aborted) throw abortError(signal);
      if (!isRecord(row)) continue;
      if (originOf(row)?.hasEveryColumn && !hasConsentColumn(row)) return;
      const column = optOutColumnOf(row);
      const address = column ? Address.tryParse(row.email as string) : undefined;
      if (!column || !address) continue;
      if (!this.#optOutColumns.includes(column)) this.#optOutColumns.push(column);
      this.#optOuts.set(address.key, Math.min(this.#optOutColumns.indexOf(column), 255));
    }
  }

  /** Whether a failure to render one row is for a field that no row has had. */
  isFaultOfList(error: MailError | undefined): boolean {
    return error instanceof MissingField && !(error.field in this.#columns);
  }

  #noteColumns(row: unknown): void {
    if (isRecord(row)) for (const name in row) if (row[name] !== undefined) this.#columns[name] ??= row[name];
  }

  #checkColumns(columns: Row): void {
    this.#knowsEveryColumn = true;
    checkColumns(this.#definition, columns);
  }
}

/** Renders every row without a server. Returns a `Reader` for each that would be sent, and throws where a run would stop. */
export async function* checkRows(
  definition: Definition,
  rows: Rows,
  options: FilterOptions = {},
): AsyncGenerator<Reader | Outcome> {
  const filter = await RecipientFilter.open(definition, rows, options);
  for await (const row of rows) {
    let entry = filter.admit(row);
    try {
      if ('address' in entry) personalize(definition, entry);
    } catch (thrown) {
      const error = toMailError(thrown, 'INVALID_INPUT', 'Cannot render the row');
      if (filter.isFaultOfList(error)) throw error;
      entry = { row, status: 'failed', error };
    }
    yield 'status' in entry && entry.error ? { ...entry, error: atLineOf(row, entry.error) } : entry;
  }
}
