// Follows HTML as it is written piece by piece, to know where the next value will stand. It has the states of the
// HTML standard's tokenizer (§13.2.5) that matter for that. A parser from a library would have to read the whole page
// again for each reader, whereas this remembers where each long piece of a template ends.
import { BoundedCache } from './bounded-cache.js';

//   text ─ < ─▶ tagName ─ space ─▶ tag ◀──▶ attributeName ─ = ─▶ beforeValue ─▶ value ─▶ tag ─ > ─▶ text or rawText
type Mode = 'text' | 'comment' | 'tagName' | 'tag' | 'attributeName' | 'beforeValue' | 'value' | 'rawText';

interface State {
  mode: Mode;
  tag: string;
  attribute: string;
  /** The quotation mark around the attribute's value, if it has one. */
  quote: string;
  /** What has been written of the attribute's value, of a `<style>`, or of the last word of a text. */
  content: string;
}

const RAW_TEXT = new Set(['style', 'script']);
const MIN_CACHED_LENGTH = 100;
const MAX_WORD_LENGTH = 4000;
const ends = new BoundedCache<{ from: number; state: State }>(4_000_000);

const NAME_END = /[\s/>]/g;
const ATTRIBUTE_NAME_END = /[\s/>=]/g;
const UNQUOTED_END = /[\s>]/g;
const NOT_SPACE = /\S/g;
const IN_TAG = /[^\s/]/g;
/** Most of a page is tidy tags and the text between them, which one pattern passes faster than the states do. */
const TIDY_TAGS = /(?:[^<]*<\/?(?!style|script)[a-z][a-z\d]*(?:\s+[\w:-]+(?:="[^"]*")?)*\s*\/?>){1,200}/iy;
const RAW_TEXT_END = /<\/(?:style|script)/gi;

export class HtmlPosition implements State {
  mode: Mode = 'text';
  tag = '';
  attribute = '';
  quote = '';
  content = '';

  advance(html: string): void {
    let firstTag: number | undefined;
    for (let at = 0; at < html.length; at = this.#step(html, at)) {
      if (firstTag !== undefined || this.mode !== 'text' || html[at] !== '<' || html.length < MIN_CACHED_LENGTH)
        continue;
      // From a tag on, the rest does not depend on what came before.
      const known = ends.get(html);
      if (known?.from === at) return void Object.assign(this, known.state);
      firstTag = at;
    }
    if (firstTag === undefined) return;
    const { mode, tag, attribute, quote, content } = this;
    ends.set(html, { from: firstTag, state: { mode, tag, attribute, quote, content } });
  }

  /** Reads up to the next change of mode, and returns where that is. */
  #step(html: string, at: number): number {
    switch (this.mode) {
      case 'text':
        return this.#inText(html, at);
      case 'comment': {
        const end = html.indexOf('-->', at);
        return end < 0 ? html.length : this.#enter('text', end + '-->'.length);
      }
      case 'tagName': {
        // A `<` before anything but a letter or a slash is text, as is a doctype.
        if (this.tag === '' && !/[a-z/]/i.test(html[at]!)) return this.#enter('text', at);
        const end = find(NAME_END, html, this.tag === '' ? at + 1 : at);
        this.tag += html.slice(at, end).toLowerCase();
        return end < html.length ? this.#enter('tag', end) : end;
      }
      case 'tag':
        return this.#inTag(html, find(IN_TAG, html, at));
      case 'attributeName': {
        const end = find(ATTRIBUTE_NAME_END, html, at);
        this.attribute += html.slice(at, end).toLowerCase();
        return end < html.length ? this.#enter('tag', end) : end;
      }
      case 'beforeValue': {
        const start = find(NOT_SPACE, html, at);
        if (start === html.length) return start;
        this.quote = html[start] === '"' || html[start] === "'" ? html[start] : '';
        return this.#enter('value', start + this.quote.length);
      }
      case 'value': {
        const found = this.quote ? html.indexOf(this.quote, at) : find(UNQUOTED_END, html, at);
        if (found < 0 || found === html.length) return this.#keep(html, at);
        this.attribute = '';
        return this.#enter('tag', found + this.quote.length);
      }
      case 'rawText': {
        const end = find(RAW_TEXT_END, html, at);
        return end < html.length ? this.#enter('text', end) : this.#keep(html, at);
      }
    }
  }

  #inText(html: string, at: number): number {
    const next = html.indexOf('<', at);
    if (next < 0) this.content = lastWordOf(this.content, html.slice(at));
    if (next !== at) return next < 0 ? html.length : next;
    [this.tag, this.attribute, this.quote] = ['', '', ''];
    TIDY_TAGS.lastIndex = at;
    if (TIDY_TAGS.test(html)) return this.#enter('text', TIDY_TAGS.lastIndex);
    // Outlook reads the inside of a conditional comment as HTML.
    const isComment = html.startsWith('<!--', at) && !/^(?:\[if|<!\[|-?>)/i.test(html.slice(at + 4, at + 7));
    return isComment ? this.#enter('comment', at + '<!--'.length) : this.#enter('tagName', at + 1);
  }

  #inTag(html: string, at: number): number {
    if (at === html.length) return at;
    if (html[at] === '>') return this.#enter(RAW_TEXT.has(this.tag) ? 'rawText' : 'text', at + 1);
    if (html[at] === '=') return this.#enter('beforeValue', at + 1);
    this.attribute = '';
    return this.#enter('attributeName', at);
  }

  #enter(mode: Mode, at: number): number {
    this.mode = mode;
    this.content = '';
    return at;
  }

  #keep(html: string, at: number): number {
    this.content += html.slice(at);
    return html.length;
  }
}

function find(pattern: RegExp, text: string, from: number): number {
  pattern.lastIndex = from;
  return pattern.exec(text)?.index ?? text.length;
}

/** The last word of a text, where `word` was the last one before `added` came. */
export function lastWordOf(word: string, added: string): string {
  const limit = Math.max(0, added.length - MAX_WORD_LENGTH);
  let start = added.length;
  while (start > limit && added.charCodeAt(start - 1) > 0x20) start--;
  return start === 0 && word.length < MAX_WORD_LENGTH ? word + added : added.slice(start);
}
