// Makes the text part of a message from its HTML. The rule is that it says what a browser shows.
// parse.ts reads the HTML. prune.ts takes out what a reader would not see, and gives the rest its style (cascade.ts, with
// declarations.ts and selectors.ts), its layout (layout.ts) and its characters (characters.ts). This file then writes
// the tree through lines.ts into the builder of the html-to-text package, with links.ts, lists.ts and tables.ts.
import { compile, type FormatCallback } from 'html-to-text';
import { asOneWord, SPACE } from './characters.js';
import { hasGapAt, lineBreaksAt } from './layout.js';
import { Lines } from './lines.js';
import { isBeforePunctuation, Links } from './links.js';
import { isStacked, listBreaksAt, writeList } from './lists.js';
import { attributeOf, type HtmlDocument, type HtmlNode, parseHtml, TEXT } from './parse.js';
import { type OnRewrite, prune } from './prune.js';
import { tableText } from './tables.js';

// html-to-text takes no tree and has no hook after parsing. So it gets one empty element, whose formatter walks our tree.
const ROOT = 'postwire-root';
const LISTS = new Set(['ul', 'ol', 'menu', 'dir']);
const RULE = '-'.repeat(40);
/** Each level lengthens every line inside it, so deeper lists and quotations become plain blocks. */
const MAX_INDENT_LEVELS = 8;
/** A box with a longer text is a column, and is written below its neighbour. */
const MAX_BOX_LENGTH = 72;

const formatRoot: FormatCallback = (_element, _walk, builder) => {
  const { root, base } = (builder as unknown as { metadata: HtmlDocument }).metadata;
  const lines = new Lines(builder);
  new TreeWriter(lines, new Links(lines, base)).write(root);
  lines.flush();
};

// The second argument is html-to-text's `metadata`, which its published types lack.
const convert: (html: string, metadata: HtmlDocument) => string = compile({
  // Readers wrap to their own screens, and an unwrapped URL cannot break.
  wordwrap: false,
  // The texts are spaced already. None of them holds this character, so the builder need not take them apart into words.
  whitespaceCharacters: SPACE,
  baseElements: { selectors: [] },
  formatters: { root: formatRoot },
  selectors: [{ selector: ROOT, format: 'root' }],
});

/** The text that a person would want to read in place of `html`, with `\n` line ends. */
export function htmlToText(html: string, onRewrite?: OnRewrite): string {
  const document = parseHtml(html);
  prune(document, onRewrite);
  return tidy(convert(`<${ROOT}>`, document));
}

class TreeWriter {
  readonly #lines: Lines;
  readonly #links: Links;
  #indentLevel = 0;

  constructor(lines: Lines, links: Links) {
    this.#lines = lines;
    this.#links = links;
  }

  /** Writes a node in its place among its neighbours. */
  readonly write = (node: HtmlNode): void => {
    const lines = this.#lines;
    // The target of a link follows its picture on the same line.
    const layout = node.name === 'img' && this.#links.isInLink ? 'inline' : node.layout;
    if (layout === 'block') {
      const breaksAt = LISTS.has(node.name) ? listBreaksAt : lineBreaksAt;
      lines.endLine(breaksAt('top', node));
      this.#writeContent(node);
      lines.endLine(breaksAt('bottom', node));
    } else if (layout === 'box') this.#writeBox(node);
    else if (node.name === TEXT) this.#writeContent(node);
    else {
      if (hasGapAt('left', node)) lines.setApart();
      this.#writeContent(node);
      if (hasGapAt('right', node) && !isBeforePunctuation(node)) lines.setApart();
    }
  };

  /** A short box shares the line with its neighbours, and any other is a paragraph. */
  #writeBox(box: HtmlNode): void {
    const lines = this.#lines;
    lines.startCapture();
    this.#writeContent(box);
    const text = lines.endCapture();
    const isShort = !text.includes('\n') && (text.length <= MAX_BOX_LENGTH || box.name === 'a');
    if (text === '') return lines.setApart();
    if (isShort) return lines.write(SPACE + text + (isBeforePunctuation(box) ? '' : SPACE));
    lines.endLine(2);
    lines.writeLines(text);
    lines.endLine(2);
  }

  #writeContent(node: HtmlNode): void {
    const lines = this.#lines;
    switch (node.name) {
      case TEXT:
        this.#links.seeText(node.text);
        return lines.write(node.text);
      case 'br':
        return lines.breakLine();
      case 'a':
        return this.#links.write(node, () => this.#writeChildren(node));
      case 'img':
        return this.#writeWords(attributeOf(node, 'alt'));
      case 'input':
        return this.#writeWords(shownValueOf(node));
      case 'hr':
        return lines.write(RULE);
      case 'q':
        return this.#writeBetween('“', node, '”');
      case 'rt':
        // A reading stands above its word. The source may have brackets for it already.
        return node.previous?.name === 'rp' ? this.#writeChildren(node) : this.#writeBetween('(', node, ')');
      case 'table':
        return this.#writeTable(node);
      default:
        if (node.name === 'blockquote' || LISTS.has(node.name)) return this.#writeIndented(node);
        return this.#writeChildren(node);
    }
  }

  #writeChildren({ children, style }: HtmlNode): void {
    const perRow = style.display?.endsWith('grid') ? style.columnCount : undefined;
    for (let index = 0; index < children.length; index++) {
      if (perRow && index > 0 && index % perRow === 0) this.#lines.endLine(1);
      this.write(children[index]!);
    }
  }

  #writeWords(words: string | undefined): void {
    if (words?.trim()) this.#lines.write(asOneWord(` ${words} `));
  }

  #writeBetween(opener: string, element: HtmlNode, closer: string): void {
    this.#lines.write(opener);
    this.#writeChildren(element);
    this.#lines.write(closer);
  }

  #writeTable(table: HtmlNode): void {
    this.#lines.endLine(2);
    this.#lines.writeLines(tableText(table, this.#lines, (cell) => this.#writeContent(cell)));
    this.#lines.endLine(2);
  }

  #writeIndented(element: HtmlNode): void {
    const isQuotation = element.name === 'blockquote';
    if (this.#indentLevel >= MAX_INDENT_LEVELS || !(isQuotation || isStacked(element)))
      return this.#writeChildren(element);
    const lines = this.#lines;
    this.#indentLevel++;
    lines.endLine(1);
    if (isQuotation) {
      lines.startCapture();
      this.#writeChildren(element);
      const text = tidy(lines.endCapture());
      lines.writeLines(text && `> ${text.replaceAll('\n', '\n> ')}`);
    } else writeList(element, lines, this.write);
    lines.endLine(1);
    this.#indentLevel--;
  }
}

function shownValueOf(input: HtmlNode): string | undefined {
  const type = attributeOf(input, 'type')?.toLowerCase();
  if (type === 'checkbox' || type === 'radio') return input.attributes.checked === undefined ? '[ ]' : '[x]';
  if (type === 'image') return attributeOf(input, 'alt');
  return type === 'hidden' || type === 'password' ? undefined : attributeOf(input, 'value');
}

/** No white space ends a line, no empty line starts or ends the text, and no two follow each other. */
function tidy(text: string): string {
  let tidied = '';
  let gap = '';
  for (const line of text.split('\n')) {
    const content = line.trimEnd();
    if (content !== '') tidied += gap + content;
    if (tidied !== '') gap = content === '' ? '\n\n' : '\n';
  }
  return tidied;
}
