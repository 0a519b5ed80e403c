import type { DomNode } from 'html-to-text';
import { Visibility } from './hidden.js';
import { RepeatedLinks } from './links.js';
import { attributeOf } from './parse.js';
import { asOneWord } from './spacing.js';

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
