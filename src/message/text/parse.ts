import { decodeHTML, decodeHTMLAttribute } from 'entities/decode';
import type { DomNode } from 'html-to-text';
import { DomHandler, Parser } from 'htmlparser2';
import { term } from '../../errors/wording.js';
import { enforceLimit, LIMITS } from '../../validation/limits.js';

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

/**
 * The only character that html-to-text takes for collapsible white space here. Nothing is wrapped, so it need not
 * take texts apart into words, which is most of its cost: it gets each as one word, with this at either end.
 */
export const SPACE = '\f';

const WHITE_SPACE = /[\t\n\f\r][ \t\n\f\r]*| [ \t\n\f\r]+/g;
const HAS_FILLER = /[\u00a0\u00ad\u2007\u200b-\u200d\u2060\u2800\ufeff]|\u034f/;
const IS_UNTIDY = new RegExp(`[\\t\\n\\f\\r]| {2}|${HAS_FILLER.source}`);
const BLANK_RUN = /[\u034f\s\u00ad\u200b-\u200d\u2060\u2800]+/g;
const JOINER_AFTER_LETTER = /^(?:[\u200c\u200d]|\u034f)\s*$/;

/** The text as a browser spaces it. */
export function asOneWord(text: string): string {
  // The line ends between tags are half of all texts.
  if (text === '\n') return SPACE;
  const collapsed = IS_UNTIDY.test(text) ? withoutFiller(text).replace(WHITE_SPACE, ' ') : text;
  if (collapsed === ' ') return SPACE;
  const open = collapsed.startsWith(' ') ? SPACE + collapsed.slice(1) : collapsed;
  return collapsed.endsWith(' ') ? open.slice(0, -1) + SPACE : open;
}

/** Drops the invisible padding of preheaders. A lone joiner after a letter is spelling, or part of an emoji. */
function withoutFiller(text: string): string {
  if (!HAS_FILLER.test(text)) return text;
  return text.replace(BLANK_RUN, (run, index: number) => {
    const joiner = index > 0 && JOINER_AFTER_LETTER.test(run) ? run[0] : '';
    return joiner + (/[^\S\ufeff]/.test(run) ? ' ' : '');
  });
}
