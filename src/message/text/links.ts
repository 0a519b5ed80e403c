import type { DomNode, FormatCallback } from 'html-to-text';
import { attributeOf } from './hidden.js';

const NO_PLACE_TO_GO = /^(#|$|javascript:|data:|cid:|about:)/i;

/** The last target shown in each conversion, since an image and the headline below it often share one. */
const lastTargets = new WeakMap<object, string>();

/** `label ( target )`. The spaces keep punctuation out of the URL, whichever way a reader finds its end. */
export const formatLink: FormatCallback = (link, walk, builder) => {
  const href = (attributeOf(link, 'href') ?? '')
    .trim()
    .replace(/[\t\r\n]/g, '')
    .replaceAll(' ', '%20');
  if (NO_PLACE_TO_GO.test(href)) return walk(link.children, builder);
  const target = href.replace(/^mailto:([^?]+).*|^tel:(.+)/is, '$1$2');
  const label = labelOf(link).trim();
  const isRepeat = lastTargets.get(builder) === target;
  lastTargets.set(builder, target);

  const labelIsTarget = withoutDecoration(label) === withoutDecoration(target);
  if (target === href && (labelIsTarget || (label === '' && !isRepeat))) return builder.addInline(` ${target} `);
  walk(link.children, builder);
  if (!labelIsTarget && !isRepeat) builder.addInline(label === '' ? ` ${target} ` : ` ( ${target} )`);
};

export const formatImage: FormatCallback = (image, _walk, builder) => {
  const alt = attributeOf(image, 'alt')?.trim();
  if (alt) builder.addInline(` ${alt} `);
};

function labelOf(node: DomNode): string {
  if (node.type === 'text') return node.data!;
  return node.name === 'img' ? (attributeOf(node, 'alt') ?? '') : node.children.map(labelOf).join('');
}

function withoutDecoration(url: string): string {
  return url.replace(/^(https?:\/\/)?(www\.)?|\/$|[ ()-]/gi, '');
}
