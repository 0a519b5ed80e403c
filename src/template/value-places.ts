import { Parser } from 'htmlparser2';
import { asUrl } from '../message/text/links.js';
import { type Merged, Value } from './merged.js';

/** Private-use characters that stand for values while a shape is studied. */
const FIRST_MARK = 0xea00;
const MAX_VALUES = 1024;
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

function markOf(index: number): string {
  return String.fromCharCode(FIRST_MARK + index);
}

export function indexOfMark(mark: string): number {
  return mark.charCodeAt(0) - FIRST_MARK;
}

/** The shape's HTML with a mark for each value. */
export function withMarks({ pieces }: Shape, lengthOf: (index: number) => number = () => 1): string {
  return pieces.map((piece) => (typeof piece === 'string' ? piece : markOf(piece).repeat(lengthOf(piece)))).join('');
}

// Where in the HTML a shape's values stand, and so whether they can change its text in any way but by showing up in it.

/** Both with marks in place of values. */
interface Link {
  href: string;
  labels: string[];
}

/** A link with a mark in its target or its label. */
interface PersonalLink {
  href: string;
  label: string;
  /** Whether the label is the target itself, whatever the values. */
  showsHref: boolean;
}

/** Attributes that the text shows as they are, or that have no bearing on it. */
const HARMLESS_ATTRIBUTE = /^(?:href|alt|src|srcset|title|background|(?:data|aria)-.*)$/;
/** Elements whose content is a style sheet, has no entities, or is written otherwise when it is a number. */
const INTERPRETED = new Set(['sup', 'style', 'xmp', 'textarea', 'iframe', 'noembed', 'noframes', 'plaintext']);
/** A mark that could finish an entity, or open or close a tag or a comment. */
const COMPLETES_SYNTAX = /(?:&#?\w{0,32}|<[!?/]?-?|<!\[\w{0,6})[\uea00-\uedff]|[\uea00-\uedff][!\]-]{0,3}>/g;
const PLAIN_HREF = /^https?:\/\/\S*$/;

export class ValuePlaces {
  /** The values that are markup, not content: a class, a style, a tag's name. */
  readonly structural = new Set<number>();
  readonly #personalLinks: PersonalLink[] = [];
  readonly #commonHrefs = new Set<string>();

  constructor(shape: Shape) {
    const html = withMarks(shape);
    for (const [match] of html.matchAll(COMPLETES_SYNTAX)) this.#addStructural(match);
    const open: (Link | undefined)[] = [];
    const links: Link[] = [];
    let link: Link | undefined;
    let isInterpreted = false;
    const parser = new Parser({
      onattribute: (name, value, quote) =>
        this.#addStructural(quote && HARMLESS_ATTRIBUTE.test(name) ? name : name + value),
      onopentag: (name, { href, alt }) => {
        open.push(link);
        if (name === 'a' && !link) links.push((link = { href: href ?? '', labels: [] }));
        if (alt !== undefined) link?.labels.push(alt);
        isInterpreted = INTERPRETED.has(name);
      },
      ontext: (text) => {
        link?.labels.push(text);
        if (isInterpreted) this.#addStructural(text);
      },
      onclosetag: () => ([link, isInterpreted] = [open.pop(), false]),
    });
    parser.end(html);
    for (const [tagName] of html.matchAll(/<\/?[a-z][^\s<>]*/gi)) this.#addStructural(tagName);
    for (const { href, labels } of links) {
      const [label, words] = [labels.join(''), labels.map((each) => each.trim()).filter(Boolean)];
      if (href.search(MARK) < 0) this.#commonHrefs.add(tidyHref(href));
      if ((href + label).search(MARK) >= 0)
        this.#personalLinks.push({ href, label, showsHref: words.length === 1 && words[0] === href });
    }
  }

  /**
   * The text leaves out a link's target if the label says the same, or the link before had it. This tells whether
   * these values could bring that about where the marks did not. In doubt, it says that they could.
   */
  mayChangeLinks({ values }: Shape): boolean {
    const fill = (marked: string): string => marked.replace(MARK, (mark) => values[indexOfMark(mark)]?.text ?? mark);
    const markedHrefs = new Map<string, string>();
    return this.#personalLinks.some(({ href: marked, label, showsHref }) => {
      const href = fill(marked);
      if (href !== marked) {
        if (!PLAIN_HREF.test(href) || this.#commonHrefs.has(href) || (markedHrefs.get(href) ?? marked) !== marked)
          return true;
        markedHrefs.set(href, marked);
      }
      if (showsHref) return false;
      const target = lettersOf(tidyHref(href).replace(/^(?:https?:\/\/)?(?:www\.)?/i, ''));
      return !/^(?:#|$)/.test(href) && isScatteredIn(target, lettersOf(fill(label)));
    });
  }

  #addStructural(marked: string): void {
    for (const [mark] of marked.matchAll(MARK)) this.structural.add(indexOfMark(mark));
  }
}

/** As the text would show it. */
function tidyHref(href: string): string {
  return asUrl(href).replace(/^mailto:([^?]+).*|^tel:/is, '$1');
}

function lettersOf(text: string): string {
  return text.toLowerCase().replace(/[^a-z\d]+/g, '');
}

/** Whether `text` has all of `letters` in order. Any part of a label may be hidden, so there may be more between them. */
function isScatteredIn(letters: string, text: string): boolean {
  let from = 0;
  for (const letter of letters) if ((from = text.indexOf(letter, from) + 1) === 0) return false;
  return true;
}
