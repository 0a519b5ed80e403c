import { SPACE } from './characters.js';
import { lineBreaksAt } from './layout.js';
import type { Lines } from './lines.js';
import { attributeOf, type HtmlNode, TEXT } from './parse.js';

/** An item with its marker, or whatever else stands between the items. */
interface Entry {
  marker: string;
  nodes: HtmlNode[];
}

const TYPES = new Map(
  Object.entries({ 1: 'decimal', a: 'lower-alpha', A: 'upper-alpha', i: 'lower-roman', I: 'upper-roman' }),
);
const BREAKING = new Set(['br', 'table', 'blockquote', 'ul', 'ol']);
const NUMBERED = /^(?:decimal|lower|upper)/;
const LAST_ROMAN_NUMERAL = 3999;
const ROMAN_DIGITS = Object.entries({
  m: 1000,
  cm: 900,
  d: 500,
  cd: 400,
  c: 100,
  xc: 90,
  l: 50,
  xl: 40,
  x: 10,
  ix: 9,
  v: 5,
  iv: 4,
  i: 1,
});

/** Writes the items of a list with their markers, and indents their further lines. */
export function writeList(list: HtmlNode, lines: Lines, write: (node: HtmlNode) => void): void {
  const entries = entriesOf(list);
  const width = entries.reduce((longest, { marker }) => Math.max(longest, marker.length), 0);
  for (const { marker, nodes } of entries) {
    // Most items are one line, which needs no indenting.
    if (nodes.every((node, index) => (index === 0 ? isOneLineItem(node) : node.text === SPACE))) {
      lines.endLine(lineBreaksAt('top', nodes[0]!));
      if (width > 0) lines.write(marker.padEnd(width).slice(0, -1) + SPACE);
      for (const child of nodes[0]!.children) write(child);
      lines.endLine(lineBreaksAt('bottom', nodes[0]!));
      continue;
    }
    lines.openItem(marker, width);
    for (const node of nodes) write(node);
    lines.closeItem();
  }
}

function isOneLineItem({ name, children }: HtmlNode): boolean {
  return name === 'li' && children.length > 0 && children.every(staysOnLine);
}

function staysOnLine({ name, layout, text, children }: HtmlNode): boolean {
  if (layout !== 'inline' || BREAKING.has(name)) return false;
  return name === TEXT ? !text.includes('\n') : children.every(staysOnLine);
}

/** A list within an item follows that item's line directly. */
export function listBreaksAt(side: 'top' | 'bottom', list: HtmlNode): number {
  return isNested(list) ? 1 : lineBreaksAt(side, list);
}

function isNested({ parent }: HtmlNode): boolean {
  return parent?.name === 'li' || parent?.name === 'ul' || parent?.name === 'ol';
}

/** Whether the items stand below each other. A menu is often a list whose items stand side by side. */
export function isStacked(list: HtmlNode): boolean {
  return !list.children.some(({ name, layout }) => name === 'li' && layout !== 'block');
}

function entriesOf(list: HtmlNode): Entry[] {
  const nodes = withoutWrappers(list);
  const isItem = ({ name, style }: HtmlNode): boolean =>
    name === 'li' && (style.display ?? 'list-item') === 'list-item';
  const step = list.name === 'ol' && list.attributes.reversed !== undefined ? -1 : 1;
  let number = integerOf(list, 'start') ?? (step < 0 ? nodes.filter(isItem).length : 1);
  const entries: Entry[] = [];
  for (const node of nodes) {
    const last = entries.at(-1);
    if (isItem(node)) {
      number = integerOf(node, 'value') ?? number;
      const marker = markerOf(number, styleOf(node) ?? styleOf(list) ?? (list.name === 'ol' ? 'decimal' : 'disc'));
      entries.push({ marker: isNested(list) ? marker.trimStart() : marker, nodes: [node] });
      number += step;
    } else if (last) last.nodes.push(node);
    else if (node.name !== TEXT || node.text.trim() !== '') entries.push({ marker: '', nodes: [node] });
  }
  return entries;
}

/** Editors wrap items in further elements, and a browser counts them all the same. */
function withoutWrappers({ children }: HtmlNode): HtmlNode[] {
  const isWrapper = (node: HtmlNode): boolean =>
    /^(?:div|span|font|b|i|strong|em)$/.test(node.name) && node.children.some(({ name }) => name === 'li');
  return children.flatMap((node) => (isWrapper(node) ? withoutWrappers(node) : [node]));
}

function styleOf(element: HtmlNode): string | undefined {
  return element.style.listStyle ?? TYPES.get(attributeOf(element, 'type') ?? '');
}

function integerOf(element: HtmlNode, attribute: string): number | undefined {
  const digits = /^\s*([+-]?\d{1,9})(?!\d)/.exec(attributeOf(element, attribute) ?? '')?.[1];
  return digits === undefined ? undefined : Number(digits);
}

function markerOf(number: number, style: string): string {
  if (style === 'none') return '';
  if (!NUMBERED.test(style)) return '* ';
  let numeral = String(number).padStart(style === 'decimal-leading-zero' ? 2 : 1, '0');
  if (number > 0 && /alpha|latin/.test(style)) numeral = inLetters(number);
  if (number > 0 && number <= LAST_ROMAN_NUMERAL && style.endsWith('roman')) numeral = inRoman(number);
  return ` ${style.startsWith('upper') ? numeral.toUpperCase() : numeral}. `;
}

function inLetters(number: number): string {
  return number === 0 ? '' : inLetters(Math.floor((number - 1) / 26)) + String.fromCharCode(0x61 + ((number - 1) % 26));
}

function inRoman(number: number): string {
  const [digit, value] = ROMAN_DIGITS.find(([, each]) => each <= number) ?? [];
  return digit ? digit + inRoman(number - value!) : '';
}
