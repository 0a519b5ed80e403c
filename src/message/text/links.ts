import type { DomNode, FormatCallback } from 'html-to-text';
import { asOneWord, attributeOf, SPACE } from './parse.js';

const NO_PLACE_TO_GO = /^(#|$|javascript:|data:|cid:|about:)/i;
const CLOSING_PUNCTUATION = /^[.,;:!?)\]'"’”»。、]/;

/** Past this many characters, a reader no longer connects a label with the target above it. */
const MAX_REPEAT_DISTANCE = 60;

const repeats = new WeakSet<DomNode>();

/** Sees a document in order, and marks each link that repeats the one just before it, as a headline does its picture. */
export class RepeatedLinks {
  #href: string | undefined;
  #distance = 0;

  seeLink(link: DomNode): void {
    const href = attributeOf(link, 'href');
    if (href === this.#href && this.#distance <= MAX_REPEAT_DISTANCE) repeats.add(link);
    else [this.#href, this.#distance] = [href, 0];
  }

  seeTextBetweenLinks(text: string): void {
    if (text !== SPACE) this.#distance += text.length;
  }
}

/** Writes a link as `label ( target )`. The spaces keep punctuation out of the URL, however a reader finds its end. */
export const formatLink: FormatCallback = (link, walk, builder) => {
  const href = asUrl(attributeOf(link, 'href') ?? '');
  if (NO_PLACE_TO_GO.test(href)) return walk(link.children, builder);
  // A mailto: with a subject stays whole, since the subject may say which order or list is meant.
  const target = href.replace(/^mailto:(?!.*\?)|^tel:/is, '');
  const label = labelOf(link).trim();
  const labelIsTarget = withoutDecoration(label) === withoutDecoration(target);
  if (target === href && labelIsTarget) return builder.addInline(SPACE + target + SPACE);
  walk(link.children, builder);
  if (labelIsTarget || repeats.has(link)) return;
  if (label === '') builder.addInline(SPACE + target + SPACE);
  else builder.addInline(`${SPACE}( ${target} )${CLOSING_PUNCTUATION.test(textAfter(link)) ? '' : SPACE}`);
};

export const formatImage: FormatCallback = (image, _walk, builder) => {
  const alt = attributeOf(image, 'alt')?.trim();
  if (alt) builder.addInline(asOneWord(` ${alt} `));
};

/** An `href` as a browser reads it, in one word. */
export function asUrl(href: string): string {
  return href
    .trim()
    .replace(/[\t\r\n\f]/g, '')
    .replaceAll(' ', '%20');
}

function labelOf(node: DomNode): string {
  if (node.type === 'text') return node.data!;
  return node.name === 'img' ? (attributeOf(node, 'alt') ?? '') : node.children.map(labelOf).join('');
}

function textAfter(node: DomNode): string {
  const { next } = node as { next?: DomNode | null };
  if (next) return next.type === 'text' ? next.data! : '';
  return node.parent ? textAfter(node.parent) : '';
}

function withoutDecoration(url: string): string {
  return url.replace(/^(https?:\/\/)?(www\.)?|\/$|[ ().-]/gi, '');
}
