import type { DomNode } from 'html-to-text';
import { RepeatedLinks } from './links.js';
import { asOneWord, attributeOf } from './parse.js';

const NEVER_SHOWN = new Set(['title', 'template', 'xml', 'svg']);
const INDENTING = new Set(['blockquote', 'ul', 'ol']);
/** Each level lengthens every line inside it, so deeper ones become plain blocks. */
const MAX_INDENT_LEVELS = 8;
const PHRASING = new Set(['span', 'strong', 'b', 'em', 'i', 'font', 'small', 'label']);
const DISPLAY_BLOCK = /display\s*:\s*block/i;
const LAST_ROMAN_NUMERAL = 3999;

interface Context {
  visibility: Visibility;
  links: RepeatedLinks;
  indentLevel: number;
  inLink: boolean;
  inPre: boolean;
}

/** Removes from the tree what a reader of the HTML would not see, and readies the rest for html-to-text. */
export function prune(root: DomNode): void {
  const visibility = new Visibility();
  readStyleSheets(root, visibility);
  pruneChildren(root, { visibility, links: new RepeatedLinks(), indentLevel: 0, inLink: false, inPre: false });
}

function readStyleSheets(node: DomNode, visibility: Visibility): void {
  for (const child of node.children) {
    if (child.type === 'style' && holdsOnEveryScreen(child)) visibility.readStyleSheet(child.children[0]?.data ?? '');
    else if (child.type === 'tag') readStyleSheets(child, visibility);
  }
}

function holdsOnEveryScreen(style: DomNode): boolean {
  return /^(all|screen|)$/i.test(attributeOf(style, 'media')?.trim() ?? '');
}

function pruneChildren(parent: DomNode, context: Context): void {
  const { visibility, links } = context;
  parent.children = parent.children.filter(
    (node) =>
      node.type === 'text' || (node.type === 'tag' && !NEVER_SHOWN.has(node.name!) && !visibility.isHidden(node)),
  );
  for (const node of parent.children) {
    if (node.type === 'text') {
      if (!context.inPre) node.data = asOneWord(node.data!);
      if (!context.inLink) links.seeTextBetweenLinks(node.data!);
      continue;
    }
    const indentLevel = context.indentLevel + (INDENTING.has(node.name!) ? 1 : 0);
    if (indentLevel > MAX_INDENT_LEVELS && INDENTING.has(node.name!)) node.name = 'div';
    if (context.inLink && node.name === 'a') node.name = 'span';
    if (PHRASING.has(node.name!) && DISPLAY_BLOCK.test(attributeOf(node, 'style') ?? '')) node.name = 'div';
    if (node.name === 'ol') mendNumbering(node);
    if (node.name === 'a') links.seeLink(node);
    pruneChildren(node, {
      visibility,
      links,
      indentLevel,
      inLink: context.inLink || node.name === 'a',
      inPre: context.inPre || node.name === 'pre',
    });
  }
}

/** html-to-text writes NaN for a start that is no number, and throws on a number that has no Roman numeral. */
function mendNumbering(list: DomNode): void {
  const start = Number(/^\s*(-?\d{1,6})(?!\d)/.exec(attributeOf(list, 'start') ?? '')?.[1] ?? 1);
  const hasLetters = start > 0 && start + list.children.length <= LAST_ROMAN_NUMERAL;
  list.attribs = { start: String(start), type: hasLetters ? attributeOf(list, 'type') : undefined };
}

const ZERO = /^0*\.?0+(px|pt|em|rem|%)?$/;
const MAY_HIDE = /display\s*:\s*none|hidden|opacity/i;

/** Tells which elements a reader of the HTML would not see. */
class Visibility {
  /** These are the selectors that a style sheet hides, such as `.preheader` or `#preview`. */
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
