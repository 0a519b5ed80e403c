/** One reader. `email` is the recipient, `name` the display name, and every field can be merged into a template. */
export type Row = Record<string, unknown>;

/** Where in a file a row came from. */
export interface RowOrigin {
  line: number;
  /** In a table, every row has the same fields; in JSON they may differ. */
  hasEveryColumn: boolean;
}

// Not enumerable, so a row stays plain data to compare, copy and store.
const ORIGIN = Symbol('origin');

export function withOrigin(row: Row, origin: RowOrigin): Row {
  return Object.defineProperty(row, ORIGIN, { value: origin });
}

/** Missing for a row that `readRecipients` did not make, or a copy of one. */
export function originOf(row: unknown): RowOrigin | undefined {
  return (row as { [ORIGIN]?: RowOrigin } | null | undefined)?.[ORIGIN];
}
