// Where an element stands and how much room it has around it: a browser's defaults, and what styles make of them.
import { PAGE_WIDTH, type Style } from './declarations.js';
import type { HtmlNode, Layout } from './parse.js';

const names = (list: string): ReadonlySet<string> => new Set(list.split(/\s+/));

const NEVER_SHOWN = names('title style script template xml svg iframe noembed noframes datalist meta link base');
/** These blocks have about an empty line above and below, unless a style says otherwise. */
const SPACED = names('p h1 h2 h3 h4 h5 h6 ul ol menu dir dl figure blockquote pre listing xmp plaintext hr');
const BLOCKS = names(`${[...SPACED].join(' ')} address article aside caption center dd details dialog div dt fieldset
  figcaption footer form header hgroup legend li main nav optgroup option search section summary table td th tr`);
const CONTROLS = names('button input select textarea');
/** These write something of their own, which a word or a stroke does not run through. */
const INTERRUPTING = names('a br img rt');
/** Outlook's lines are paragraphs of these classes. Their margin is in a style sheet, which quoting often loses. */
const OUTLOOK_LINE = /Mso(?:Normal|PlainText|NoSpacing|ListParagraph)/i;

/** From this many pixels on, room reads as an empty line, or beside a word as a space. */
const MIN_PARAGRAPH_GAP = 6;
const MIN_BLOCK_GAP = 12;
const MIN_WORD_GAP = 5;

export function isNeverShown({ name }: HtmlNode): boolean {
  return NEVER_SHOWN.has(name);
}

/** How an element places its children: as they ask, or all side by side, or all below each other. */
export type ParentLayout = 'flow' | 'row' | 'column';

export function parentLayoutOf({ display, isColumn, columnCount = 1 }: Style): ParentLayout {
  if (display === undefined) return 'flow';
  if (display.endsWith('flex')) return isColumn ? 'column' : 'row';
  if (display.endsWith('grid')) return columnCount > 1 ? 'row' : 'column';
  return 'flow';
}

export function layoutOf({ name, style }: HtmlNode, parentLayout: ParentLayout): Layout {
  if (name === 'br') return 'inline';
  if (parentLayout === 'column') return 'block';
  const { display } = style;
  if (parentLayout === 'row' || display === 'table-cell') return 'box';
  if (style.isFloating || style.isPositioned) return fillsLine(style) ? 'block' : 'box';
  if (display === undefined) return BLOCKS.has(name) ? 'block' : CONTROLS.has(name) ? 'box' : 'inline';
  if (display === 'inline' || display === 'contents' || display === 'initial' || display === 'unset') return 'inline';
  if (!display.includes('inline')) return 'block';
  if (fillsLine(style)) return 'block';
  // A plain word in an inline block, such as a highlighted one, may well touch its neighbours.
  return display !== 'inline-block' || BLOCKS.has(name) || style.width! > 0 ? 'box' : 'inline';
}

/** Whether it is too wide to have a neighbour. */
function fillsLine({ width = 0, maxWidth }: Style): boolean {
  return Math.min(width, maxWidth || Infinity) > PAGE_WIDTH * 0.9;
}

export function standsApart(element: HtmlNode): boolean {
  return element.layout !== 'inline' || INTERRUPTING.has(element.name);
}

/** 1 if the block only starts or ends a line on that side, and 2 if it leaves an empty one. */
export function lineBreaksAt(side: 'top' | 'bottom', element: HtmlNode): 1 | 2 {
  const { name, style, attributes } = element;
  const margin = side === 'top' ? style.marginTop : style.marginBottom;
  if (!SPACED.has(name)) {
    const isSpacer = element.children.length === 0 && name !== 'img' && style.height! >= MIN_BLOCK_GAP;
    return isSpacer || margin! >= MIN_BLOCK_GAP ? 2 : 1;
  }
  const padding = (side === 'top' ? style.paddingTop : style.paddingBottom) ?? 0;
  if (margin === undefined) return attributes.class && OUTLOOK_LINE.test(attributes.class) ? 1 : 2;
  return margin + padding < MIN_PARAGRAPH_GAP ? 1 : 2;
}

/** Whether an inline element has room beside it that reads as a space. */
export function hasGapAt(side: 'left' | 'right', { style }: HtmlNode): boolean {
  const margin = side === 'left' ? style.marginLeft : style.marginRight;
  const padding = side === 'left' ? style.paddingLeft : style.paddingRight;
  return (margin ?? 0) + (padding ?? 0) >= MIN_WORD_GAP;
}
