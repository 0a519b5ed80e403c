import { type Merged, Value } from './merged.js';

/** Private-use characters that stand for values while a shape is studied. */
const FIRST_MARK = 0xea00;
export const MAX_VALUES = 1024;
export const MARK = /[\uea00-\uedff]/g;
/**
 * A plain value is visible characters with single spaces between them, which the conversion to text leaves as they are.
 * It does not start with punctuation that would cling to a link before it.
 */
const NOT_PLAIN = /^[ \p{M}\p{Pe}\p{Pf}\p{Terminal_Punctuation}'"]| $| {2}|[^\S ]|[\p{C}\u2800]|\u034f/u;

/** Rendered HTML without the reader's values: what many readers have in common. */
export interface Shape {
  /** The template's text, and for each value its index. Equal values share one. */
  pieces: (string | number)[];
  values: Value[];
}

/** A value that is not plain, or is in `fixed`, counts as text of the template. */
export function shapeOf(merged: Merged, fixed?: ReadonlySet<string>): Shape {
  const values: Value[] = [];
  const indexes = new Map<string, number>();
  const pieces = merged.map((piece) => {
    if (!(piece instanceof Value)) return piece;
    if (NOT_PLAIN.test(piece.text) || fixed?.has(piece.text) || values.length === MAX_VALUES) return piece.written;
    if (!indexes.has(piece.text)) indexes.set(piece.text, values.push(piece) - 1);
    return indexes.get(piece.text)!;
  });
  return { pieces, values };
}

export function markOf(index: number): string {
  return String.fromCharCode(FIRST_MARK + index);
}

export function indexOfMark(mark: string): number {
  return mark.charCodeAt(0) - FIRST_MARK;
}

/** The shape's HTML with a mark for each value. */
export function withMarks({ pieces }: Shape, lengthOf: (index: number) => number = () => 1): string {
  return pieces.map((piece) => (typeof piece === 'string' ? piece : markOf(piece).repeat(lengthOf(piece)))).join('');
}
