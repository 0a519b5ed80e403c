// Runs a costly conversion, such as that from Markdown, on a rendered template. The conversion sees a word in place
// of each value, so no value can be read as markup, and its result serves every reader who took the same branches.
import { BoundedCache } from './bounded-cache.js';
import { type Merged, Value } from './merged.js';

const CACHE_CHARACTERS = 16_000_000;
/** The word for a value is this, its index and a `z`. It has only letters and digits, which no conversion escapes. */
const MARKER = 'pwq7value';

/** `marker` matches the words that stand for values. */
type Convert = (text: string, marker: RegExp) => string;

export class ShapeConverter {
  readonly #convert: Convert;
  readonly #isPartOfShape: (value: Value) => boolean;
  /** The converted text, with the index of a value wherever one goes. */
  readonly #outlines = new BoundedCache<(string | number)[]>(CACHE_CHARACTERS);

  /** The conversion sees the values for which `isPartOfShape` holds as they are. */
  constructor(convert: Convert, isPartOfShape: (value: Value) => boolean = () => false) {
    this.#convert = convert;
    this.#isPartOfShape = isPartOfShape;
  }

  convert(merged: Merged): Merged {
    let marker = MARKER;
    while (merged.some((piece) => String(piece).includes(marker))) marker += 'q';
    const values: Value[] = [];
    let shape = '';
    for (const piece of merged) {
      const isMasked = piece instanceof Value && !this.#isPartOfShape(piece);
      shape += isMasked ? `${marker}${values.push(piece) - 1}z` : String(piece);
    }
    const outline = this.#outlines.get(marker + shape) ?? this.#outlineOf(shape, marker);
    return outline.map((piece) => (typeof piece === 'string' ? piece : values[piece]!));
  }

  #outlineOf(shape: string, marker: string): (string | number)[] {
    const converted = this.#convert(shape, new RegExp(`${marker}\\d+z`));
    const parts = converted.split(new RegExp(`${marker}(\\d+)z`));
    const outline = parts.map((part, at) => (at % 2 === 0 ? part : Number(part))).filter((part) => part !== '');
    return this.#outlines.set(marker + shape, outline, converted.length);
  }
}
