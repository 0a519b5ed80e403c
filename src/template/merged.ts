// The result of rendering, in which a template's own text can still be told from a reader's values.

/** What is known about a value besides its text. */
export interface ValueFacts {
  /** A filter has percent-encoded it. */
  isEncoded?: boolean;
  /** It is a number, such as the result of a calculation, and not the text of a cell. */
  isNumber?: boolean;
  /** Filters have made `written` from a value and from HTML of the template. */
  isMarkup?: boolean;
  /** Style sheets depend on it: it is a class or an id, or stands in a `<style>`. */
  isStyling?: boolean;
  /** It decides where a link or an image leads. `before` is what the attribute holds in front of it. */
  startsUrl?: { role: 'link' | 'image'; before: string };
}

/** One of a reader's values, where a template shows it. */
export class Value {
  constructor(
    readonly text: string,
    /** This is the value as it stands in the result, such as escaped for HTML. */
    readonly written: string,
    readonly facts: ValueFacts = {},
  ) {}

  toString(): string {
    return this.written;
  }
}

/** A rendered template. Once its values have been placed (see placing.ts), none of them is empty. */
export type Merged = readonly (string | Value)[];

const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&#34;', "'": '&#39;' };

export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (char) => ENTITIES[char]!);
}
