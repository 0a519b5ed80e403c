/** One of a reader's values, where a template shows it. It is never empty. */
export class Value {
  constructor(
    readonly text: string,
    /** As it stands in the result, such as escaped for HTML. */
    readonly written: string,
  ) {}

  toString(): string {
    return this.written;
  }
}

/** A rendered template, in which the template's own text can still be told from the reader's values. */
export type Merged = readonly (string | Value)[];
