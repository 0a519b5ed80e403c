import type { DomNode } from 'html-to-text';
import { Visibility } from './hidden.js';

const NEVER_SHOWN = new Set(['title', 'template', 'xml', 'svg']);
const INDENTING = new Set(['blockquote', 'ul', 'ol']);
/** Each level lengthens every line inside it, so deeper ones become plain blocks. */
const MAX_INDENT_LEVELS = 8;

const HAS_FILLER = /[\u00a0\u00ad\u2007\u200b-\u200d\u2060\u2800\ufeff]|\u034f/;
const BLANK_RUN = /(?:[\s\u00ad\u200b-\u200d\u2060\u2800]|\u034f)+/g;
const JOINER_AFTER_LETTER = /^(?:[\u200c\u200d]|\u034f)\s*$/;

interface Context {
  indentLevel: number;
  inLink: boolean;
  inPre: boolean;
}

/** Removes from the tree what a reader of the HTML would not see. */
export function prune(root: DomNode): void {
  const visibility = new Visibility();
  readStyleSheets(root, visibility);
  pruneChildren(root, visibility, { indentLevel: 0, inLink: false, inPre: false });
}

function readStyleSheets(node: DomNode, visibility: Visibility): void {
  for (const child of node.children) {
    if (child.type === 'style') visibility.readStyleSheet(child.children[0]?.data ?? '');
    else if (child.type === 'tag') readStyleSheets(child, visibility);
  }
}

function pruneChildren(parent: DomNode, visibility: Visibility, context: Context): void {
  parent.children = parent.children.filter(
    (node) =>
      node.type === 'text' || (node.type === 'tag' && !NEVER_SHOWN.has(node.name!) && !visibility.isHidden(node)),
  );
  for (const node of parent.children) {
    if (node.type === 'text') {
      if (!context.inPre) node.data = withoutFiller(node.data!);
      continue;
    }
    const indentLevel = context.indentLevel + (INDENTING.has(node.name!) ? 1 : 0);
    if (indentLevel > MAX_INDENT_LEVELS && INDENTING.has(node.name!)) node.name = 'div';
    if (context.inLink && node.name === 'a') node.name = 'span';
    pruneChildren(node, visibility, {
      indentLevel,
      inLink: context.inLink || node.name === 'a',
      inPre: context.inPre || node.name === 'pre',
    });
  }
}

/** Drops the invisible padding of preheaders. A lone joiner after a letter is spelling, or part of an emoji. */
function withoutFiller(text: string): string {
  if (!HAS_FILLER.test(text)) return text;
  return text.replace(BLANK_RUN, (run, index: number) => {
    const joiner = index > 0 && JOINER_AFTER_LETTER.test(run) ? run[0] : '';
    return joiner + (/[^\S\ufeff]/.test(run) ? ' ' : '');
  });
}
