import { decodeHTML, decodeHTMLAttribute } from 'entities/decode';
import { type Handler, Parser } from 'htmlparser2';
import { term } from '../../errors/wording.js';
import { enforceLimit, LIMITS } from '../../validation/limits.js';
import { NO_STYLE, type Style } from './declarations.js';

const FIX = term('email.text', 'Give the email its own text, or set text: false.');
/** Inside these, `&amp;` means itself. */
const RAW_TEXT = new Set(['script', 'style', 'xmp']);
const NO_ATTRIBUTES: Readonly<Record<string, string>> = {};
const NO_CHILDREN: readonly HtmlNode[] = [];

/** The name of a node that is text. */
export const TEXT = '#text';

/** How a node stands among its neighbours. A `box` stands beside them but has lines of its own, as a flex item does. */
export type Layout = 'inline' | 'block' | 'box';

/** An element or a text. Both have one shape, which keeps the code that walks them fast. */
export class HtmlNode {
  readonly name: string;
  readonly attributes: Readonly<Record<string, string>>;
  readonly parent: HtmlNode | undefined;
  /** The neighbours in the source, which style sheets go by even when they are hidden. */
  readonly previous: HtmlNode | undefined;
  next: HtmlNode | undefined = undefined;
  children: readonly HtmlNode[];
  text = '';
  /** These are read when a selector first asks for them. */
  classes: readonly string[] | undefined = undefined;
  // prune.ts sets the rest.
  style: Style = NO_STYLE;
  layout: Layout = 'inline';

  constructor(name: string, attributes: Readonly<Record<string, string>>, parent?: HtmlNode) {
    this.name = name;
    this.attributes = attributes;
    this.parent = parent;
    this.children = name === TEXT ? NO_CHILDREN : [];
    this.previous = parent?.children[parent.children.length - 1];
    if (this.previous) this.previous.next = this;
    (parent?.children as HtmlNode[] | undefined)?.push(this);
  }
}

export interface HtmlDocument {
  root: HtmlNode;
  /** The `style` elements, wherever they stand. */
  styleSheets: HtmlNode[];
  /** What the first `base` element gives as its `href`. */
  base: string | undefined;
}

export function parseHtml(html: string): HtmlDocument {
  enforceLimit('The length of the HTML to convert to text', html.length, LIMITS.htmlCharacters, FIX);
  const builder = new TreeBuilder();
  // When it need not look for entities, the parser skips over texts and values, and takes a third less time.
  new Parser(builder, { decodeEntities: false }).end(html);
  return builder;
}

export function attributeOf(element: HtmlNode, name: string): string | undefined {
  const value = element.attributes[name];
  return value?.includes('&') ? decodeHTMLAttribute(value) : value;
}

class TreeBuilder implements Partial<Handler>, HtmlDocument {
  readonly root = new HtmlNode('#document', NO_ATTRIBUTES);
  readonly styleSheets: HtmlNode[] = [];
  base: string | undefined;
  #open = this.root;
  #depth = 1;

  /** Stops early, because parsing slows with the square of the depth and formatting recurses. */
  onopentag(name: string, attributes: Record<string, string>): void {
    enforceLimit('The depth of the HTML to convert to text', this.#depth++, LIMITS.htmlDepth, FIX);
    this.#open = new HtmlNode(name, attributes, this.#open);
    if (name === 'style') this.styleSheets.push(this.#open);
    else if (name === 'base') this.base ??= attributeOf(this.#open, 'href');
  }

  onclosetag(): void {
    this.#open = this.#open.parent ?? this.root;
    this.#depth--;
  }

  ontext(written: string): void {
    const { name, children } = this.#open;
    const last = children[children.length - 1];
    const node = last?.name === TEXT ? last : new HtmlNode(TEXT, NO_ATTRIBUTES, this.#open);
    node.text += written.includes('&') && !RAW_TEXT.has(name) ? decodeHTML(written) : written;
  }
}
