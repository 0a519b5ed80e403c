import { decodeHTML, decodeHTMLAttribute } from 'entities/decode';
import type { DomNode } from 'html-to-text';
import { DomHandler, Parser } from 'htmlparser2';
import { enforceLimit, LIMITS } from '../../checking/limits.js';
import { term } from '../../errors/phrase.js';

const FIX = term('email.text', 'Give the email its own text, or set text: false.');
/** Inside these, `&amp;` means itself. */
const RAW_TEXT = new Set(['script', 'style', 'xmp']);

export function parseHtml(html: string): DomNode {
  enforceLimit('The length of the HTML to convert to text', html.length, LIMITS.htmlCharacters, FIX);
  const builder = new TreeBuilder();
  // When it need not look for entities, the parser skips over texts and values, and takes a third less time.
  new Parser(builder, { decodeEntities: false }).end(html);
  return builder.root as unknown as DomNode;
}

export function attributeOf(element: DomNode, name: string): string | undefined {
  const value = (element.attribs as Record<string, string> | undefined)?.[name];
  return value?.includes('&') ? decodeHTMLAttribute(value) : value;
}

class TreeBuilder extends DomHandler {
  /** Stops early, because parsing slows with the square of the depth and formatting recurses. */
  override onopentag(name: string, attributes: Record<string, string>): void {
    enforceLimit('The depth of the HTML to convert to text', this.tagStack.length, LIMITS.htmlDepth, FIX);
    super.onopentag(name, attributes);
  }

  override ontext(text: string): void {
    const hasEntities = text.includes('&') && !RAW_TEXT.has((this.tagStack.at(-1) as unknown as DomNode).name ?? '');
    super.ontext(hasEntities ? decodeHTML(text) : text);
  }
}
