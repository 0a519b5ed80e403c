// Makes a reader's HTML: fills the template, converts Markdown, puts the layout around it, places the values and
// inlines the CSS. Each step keeps the values apart from the text, so that the text is still encoded only once.
import { MailError, messageOf } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import type { Row } from '../recipient-list/row.js';
import { inlineStyles, markdownToHtml } from './conversions.js';
import { asVariable } from './escaping.js';
import type { Merged } from './merged.js';
import type { Rendering } from './rendering.js';
import { ShapeConverter } from './shape-converter.js';
import type { Template } from './template.js';

interface HtmlSources {
  /** The template that is named `html` or `markdown`. */
  content: Template;
  layout?: Template;
  /** The layout is ours, so no message should name its lines. */
  hasDefaultLayout?: boolean;
  inlineCss?: boolean;
}

export class HtmlBody {
  readonly sources: HtmlSources;
  readonly #markdown: ShapeConverter | undefined;
  readonly #inliner: ShapeConverter | undefined;

  constructor(sources: HtmlSources) {
    this.sources = sources;
    if (sources.content.name === 'markdown') this.#markdown = new ShapeConverter(markdownToHtml);
    if (sources.inlineCss) this.#inliner = new ShapeConverter(inlineOrExplain, ({ facts }) => facts.isStyling === true);
  }

  /** A layout also has the reader's `subject`. */
  merge(row: Row, supplied: Row, subject: string, rendering: Rendering): Merged {
    const { content, layout } = this.sources;
    let html = content.fill(row, supplied, rendering);
    if (this.#markdown) html = this.#markdown.convert(html);
    if (layout) html = layout.fill(row, { ...supplied, subject, content: asVariable(html) }, rendering);
    html = content.place(html, layout);
    return this.#inliner?.convert(html) ?? html;
  }
}

function inlineOrExplain(html: string): string {
  try {
    return inlineStyles(html);
  } catch (cause) {
    throw new MailError('INVALID_INPUT', `The CSS cannot be inlined: ${quote(messageOf(cause), 300)}.`, { cause });
  }
}
