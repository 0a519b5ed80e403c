import type { DomNode } from 'html-to-text';
import { attributeOf } from './parse.js';

const ZERO = /^0*\.?0+(px|pt|em|rem|%)?$/;
const MAY_HIDE = /display\s*:\s*none|hidden|opacity/i;

/** Tells which elements a reader of the HTML would not see. */
export class Visibility {
  /** Such as `.preheader` or `#preview`. */
  readonly #hiddenSelectors = new Set<string>();

  /** Takes in the rules of one class or id. Those inside an at-rule, such as `@media`, hold only on some screens. */
  readStyleSheet(css: string): void {
    if (!MAY_HIDE.test(css)) return;
    const plain = css.replace(/\/\*.*?(\*\/|$)|<!--|-->/gs, '');
    let [depth, ruleStart, blockStart] = [0, 0, 0];
    for (const { 0: brace, index } of plain.matchAll(/[{}]/g)) {
      if (brace === '{' && depth++ === 0) blockStart = index;
      if (brace === '{' || depth === 0 || --depth > 0) continue;
      // A statement such as `@import url(…);` has no block, and ends at its semicolon.
      const selectors = plain.slice(ruleStart, blockStart).split(';').at(-1)!;
      if (!selectors.includes('@') && hides(plain.slice(blockStart + 1, index))) {
        for (const selector of selectors.split(',')) this.#hiddenSelectors.add(selector.trim());
      }
      ruleStart = index + 1;
    }
  }

  isHidden(element: DomNode): boolean {
    const style = attributeOf(element, 'style') ?? '';
    if (attributeOf(element, 'hidden') !== undefined || hides(style)) return true;
    if (element.name === 'img' && isPixel(element, style)) return true;
    if (this.#hiddenSelectors.size === 0 || /display\s*:/i.test(style)) return false;
    const hiddenBy = (selector: string): boolean =>
      this.#hiddenSelectors.has(selector) || this.#hiddenSelectors.has(element.name + selector);
    const [id, classes] = [attributeOf(element, 'id'), attributeOf(element, 'class')?.split(/\s+/) ?? []];
    return (id !== undefined && hiddenBy(`#${id}`)) || classes.some((name) => hiddenBy(`.${name}`));
  }
}

// `font-size: 0` and `mso-hide` do not count: builders put them on wrappers of visible content.
function hides(style: string): boolean {
  if (!MAY_HIDE.test(style)) return false;
  const values = declarationsOf(style);
  const isZero = (property: string): boolean => ZERO.test(values.get(property) ?? '');
  const isClipped = values.get('overflow') === 'hidden' && ['max-height', 'height', 'max-width'].some(isZero);
  return values.get('display') === 'none' || values.get('visibility') === 'hidden' || isZero('opacity') || isClipped;
}

function isPixel(image: DomNode, style: string): boolean {
  const values = declarationsOf(style);
  return ['width', 'height'].every((side) => /^[01](px)?$/.test(values.get(side) ?? attributeOf(image, side) ?? ''));
}

function declarationsOf(style: string): Map<string, string> {
  const pairs = style
    .toLowerCase()
    .replaceAll('!important', '')
    .split(';')
    .map((declaration) => declaration.split(':'));
  return new Map(pairs.map(([property = '', value = '']) => [property.trim(), value.trim().slice(0, 20)]));
}
