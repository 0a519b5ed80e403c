// Converts HTML to text once for each shape, with marks in place of the values, and puts each reader's values into
// the result. Tables are laid out by the width of their cells, so a result serves only values of a range of lengths:
// a wide range if the shortest and the longest marks give the same text, else exactly the lengths that it was made for.
import { htmlToText } from '../message/text/html-to-text.js';
import { BoundedCache } from './bounded-cache.js';
import { type Merged, Value } from './merged.js';
import { indexOfMark, MARK, type Shape, shapeOf, ValuePlaces, withMarks } from './value-places.js';

/** A text with the index of a value wherever one goes. */
type Outline = (string | number)[];
type Range = readonly [shortest: number, longest: number];

const CACHE_CHARACTERS = 8_000_000;
/** No cell with a value this long is aligned, so greater lengths make no difference. */
const LONG = 100;
const RANGES: Range[] = [
  [1, 24],
  [25, 48],
  [49, LONG - 1],
  [LONG, LONG],
];
/** Each of these characters is one column wide. */
const NARROW = /^[ -\u02ff\u0370-\u0482\u048a-\u052f\u1e00-\u1fff\u2010-\u2027\u20ac]*$/;
const RUN_OF_MARKS = /([\uea00-\uedff])\1*/g;
const COLUMN_GAP = '   ';
/** Studying what comes only once would cost more than converting it. */
const SEEN_ONCE = Symbol('seen once');

/** Returns what `htmlToText` gives, for HTML of which most has been seen before. */
export class TextSplicer {
  readonly #pieceIds = new BoundedCache<string>(CACHE_CHARACTERS);
  readonly #places = new BoundedCache<ValuePlaces | typeof SEEN_ONCE>(CACHE_CHARACTERS);
  /** `false` for ranges that no one outline serves. */
  readonly #outlines = new BoundedCache<Outline | false | typeof SEEN_ONCE>(CACHE_CHARACTERS);
  #nextPieceId = 0;

  textOf(html: Merged): Merged {
    let converted: string | undefined;
    const convert = (): string => (converted ??= htmlToText(html.join('')));
    const fixed = new Set<string>();
    for (;;) {
      const shape = shapeOf(html, fixed);
      const key = this.#keyOf(shape);
      const places = this.#placesOf(key, shape);
      if (!places) break;
      const before = fixed.size;
      for (const [index, { text }] of shape.values.entries()) if (places.structural.has(index)) fixed.add(text);
      if (fixed.size > before) continue;
      const outline = !places.mayChangeLinks(shape) && this.#outlineFor(key, shape, convert);
      if (outline) return fill(outline, shape);
      break;
    }
    return [new Value(convert(), convert())];
  }

  #keyOf({ pieces }: Shape): string {
    const idOf = (piece: string): string =>
      this.#pieceIds.get(piece) ?? this.#pieceIds.set(piece, `#${this.#nextPieceId++}`);
    return pieces.map((piece) => (typeof piece === 'string' ? idOf(piece) : piece)).join();
  }

  #placesOf(key: string, shape: Shape): ValuePlaces | undefined {
    const known = this.#places.get(key);
    if (known === undefined) return void this.#places.set(key, SEEN_ONCE);
    if (known !== SEEN_ONCE) return known;
    const places = new ValuePlaces(shape);
    this.#places.set(key, places, withMarks(shape).length);
    return places;
  }

  #outlineFor(shapeKey: string, shape: Shape, convert: () => string): Outline | false {
    for (const rangeOf of [wideRangeOf, exactRangeOf]) {
      const ranges = shape.values.map(({ text }) => rangeOf(text));
      const key = `${shapeKey}/${ranges.join()}`;
      let outline = this.#outlines.get(key);
      if (outline === undefined) this.#outlines.set(key, SEEN_ONCE);
      if (outline === SEEN_ONCE) {
        outline = outlineFor(shape, ranges);
        // Also catches a template that has one of the marks among its own characters.
        if (outline && fill(outline, shape).join('') !== convert()) outline = false;
        this.#outlines.set(key, outline, outline ? convert().length : 0);
      }
      if (outline !== false) return outline ?? false;
    }
    return false;
  }
}

function wideRangeOf(text: string): Range {
  const holding = (length: number): Range => RANGES.find(([, longest]) => Math.min(length, LONG) <= longest)!;
  return text.length >= LONG || NARROW.test(text) ? holding(text.length) : [1, holding(2 * text.length)[1]];
}

function exactRangeOf(text: string): Range {
  return text.length < LONG && NARROW.test(text) ? [text.length, text.length] : wideRangeOf(text);
}

function outlineFor(shape: Shape, ranges: Range[]): Outline | false {
  const shortest = outlineAt(shape, (index) => ranges[index]![0]);
  if (ranges.every(([from, to]) => from === to)) return shortest.outline;
  const longest = outlineAt(shape, (index) => ranges[index]![1]);
  const isUniform =
    !hasMarkInColumns(shortest.text) && JSON.stringify(shortest.outline) === JSON.stringify(longest.outline);
  return isUniform && shortest.outline;
}

/** Two cells that grow alike keep their padding, so comparing the ends would not show that it depends on them. */
function hasMarkInColumns(text: string): boolean {
  return text.split('\n\n').some((paragraph) => paragraph.includes(COLUMN_GAP) && paragraph.search(MARK) >= 0);
}

function outlineAt(shape: Shape, lengthOf: (index: number) => number): { text: string; outline: Outline | false } {
  // A value whose letters are changed, as by `text-transform`, cannot be put in afterwards.
  let isRewritten = false;
  const text = htmlToText(withMarks(shape, lengthOf), (changed) => (isRewritten ||= changed.search(MARK) >= 0));
  if (isRewritten) return { text, outline: false };
  const outline: Outline = [];
  let from = 0;
  for (const { 0: run, index: at } of text.matchAll(RUN_OF_MARKS)) {
    const index = indexOfMark(run);
    if (index >= shape.values.length || run.length % lengthOf(index) !== 0) return { text, outline: false };
    outline.push(text.slice(from, at), ...Array<number>(run.length / lengthOf(index)).fill(index));
    from = at + run.length;
  }
  return { text, outline: [...outline, text.slice(from)] };
}

function fill(outline: Outline, { values }: Shape): Merged {
  return outline.map((piece) =>
    typeof piece === 'string' ? piece : new Value(values[piece]!.text, values[piece]!.text),
  );
}
