import { SPACE } from './characters.js';
import type { Lines } from './lines.js';
import { attributeOf, type HtmlNode, TEXT } from './parse.js';

const NO_PLACE_TO_GO = /^(#|$|javascript:|data:|cid:|about:)/i;
const HAS_SCHEME = /^[a-z][a-z\d+.-]*:/i;
const CLOSING_PUNCTUATION = /^[.,;:!?)\]'"’”»。、]/;

/** Past this many characters, a reader no longer connects a label with the target above it. */
const MAX_REPEAT_DISTANCE = 60;

/** Writes the links of one document, which it must be given in order. */
export class Links {
  readonly #lines: Lines;
  readonly #base: string | undefined;
  #isInLink = false;
  #lastHref: string | undefined;
  #distance = 0;

  constructor(lines: Lines, base: string | undefined) {
    this.#lines = lines;
    this.#base = base && asUrl(base);
  }

  get isInLink(): boolean {
    return this.#isInLink;
  }

  seeText(text: string): void {
    if (!this.#isInLink && text !== SPACE) this.#distance += text.length;
  }

  /**
   * Writes a link as `label ( target )`. The spaces keep punctuation out of the URL, however a reader finds its end.
   * A link that repeats the one just before it, as a headline does its picture, shows only its label.
   */
  write(link: HtmlNode, writeLabel: () => void): void {
    if (this.#isInLink) return writeLabel();
    const written = attributeOf(link, 'href');
    const isRepeat = written === this.#lastHref && this.#distance <= MAX_REPEAT_DISTANCE;
    if (!isRepeat) [this.#lastHref, this.#distance] = [written, 0];
    const href = this.#resolve(asUrl(written ?? ''));
    if (NO_PLACE_TO_GO.test(href)) return writeLabel();
    // A mailto: with a subject stays whole, since the subject may say which order or list is meant.
    const target = href.replace(/^mailto:(?!.*\?)|^tel:/is, '');
    const label = labelOf(link).trim();
    const labelIsTarget = withoutDecoration(label) === withoutDecoration(target);
    if (target === href && labelIsTarget) return this.#lines.write(SPACE + target + SPACE);
    this.#isInLink = true;
    writeLabel();
    this.#isInLink = false;
    if (labelIsTarget || isRepeat) return;
    if (label === '') this.#lines.write(SPACE + target + SPACE);
    else this.#lines.write(`${SPACE}( ${target} )${isBeforePunctuation(link) ? '' : SPACE}`);
  }

  /** A place within the message stays one, though a browser would look for it under the base too. */
  #resolve(href: string): string {
    if (HAS_SCHEME.test(href) || NO_PLACE_TO_GO.test(href)) return href;
    if (this.#base && URL.canParse(href, this.#base)) return new URL(href, this.#base).href;
    return href;
  }
}

/** An `href` as a browser reads it, in one word. */
export function asUrl(href: string): string {
  return href
    .trim()
    .replace(/[\t\r\n\f]/g, '')
    .replaceAll(' ', '%20');
}

export function isBeforePunctuation({ next, parent }: HtmlNode): boolean {
  if (next) return CLOSING_PUNCTUATION.test(next.text);
  return parent !== undefined && isBeforePunctuation(parent);
}

function labelOf(node: HtmlNode): string {
  if (node.name === TEXT) return node.text;
  return node.name === 'img' ? (attributeOf(node, 'alt') ?? '') : node.children.map(labelOf).join('');
}

function withoutDecoration(url: string): string {
  return url.replace(/^(https?:\/\/)?(www\.)?|\/$|[ ().-]/gi, '');
}
