import { decodeHTML } from 'entities/decode';
import { separatesWords, walkHtml } from './html-tokens.js';

export interface Link {
  url: string;
  /** What a reader clicks: the words, or else a picture's `alt`. In plain text it is the URL itself. */
  text: string;
}

const URL_IN_TEXT = /\bhttps?:\/\/[^\s<>"“”«»。、，（）]+/gi;
const CLOSING_PUNCTUATION = ".,;:!?'’*";
const OPENER_OF: Record<string, string> = { ')': '(', ']': '[', '}': '{' };

/** The links of the HTML in their order, or those of the text if the HTML has none. */
export function findLinks({ html = '', text = '' }: { html?: string; text?: string }): Link[] {
  const links = linksOfHtml(html);
  return links.length > 0 ? links : linksOfText(text);
}

/** An attribute's URL as a browser takes it, without the space around it or the line ends in it. */
export function tidyUrl(written: string): string {
  return written.replace(/[\t\n\r]/g, '').trim();
}

function linksOfHtml(html: string): Link[] {
  const found: { url: string; words: string; alt: string }[] = [];
  let current: (typeof found)[number] | undefined;
  let base: string | undefined;
  walkHtml(html, {
    open(name, attributes) {
      const url = tidyUrl(attributes.get('href') ?? '');
      const alt = attributes.get('alt') ?? '';
      if (name === 'base') base ||= url;
      else if (name === 'area' && url) found.push({ url, words: '', alt });
      else if (name === 'a') {
        current = url ? { url, words: '', alt: '' } : undefined;
        if (current) found.push(current);
      } else if (current && separatesWords(name)) {
        current.words += ' ';
        current.alt += ` ${alt}`;
      }
    },
    close(name) {
      if (name === 'a') current = undefined;
      else if (current && separatesWords(name)) current.words += ' ';
    },
    text(text, inside) {
      if (current && !inside) current.words += decodeHTML(text);
    },
  });
  return found.map(({ url, words, alt }) => ({
    url: base && !URL.canParse(url) && URL.canParse(url, base) ? new URL(url, base).href : url,
    text: (words.trim() || alt.trim()).replace(/\s+/g, ' '),
  }));
}

function linksOfText(text: string): Link[] {
  return Array.from(text.matchAll(URL_IN_TEXT), ({ 0: run, index }) => {
    // Angle brackets say exactly where a URL ends (RFC 3986, appendix C).
    const url = text[index - 1] === '<' && text[index + run.length] === '>' ? run : withoutPunctuation(run);
    return { url, text: url };
  });
}

/** Ends a URL before a bracket that it did not open, and before the punctuation of the sentence around it. */
function withoutPunctuation(run: string): string {
  const depths: Record<string, number> = { '(': 0, '[': 0, '{': 0 };
  let end = run.length;
  for (const { 0: bracket, index } of run.matchAll(/[()[\]{}]/g)) {
    const opener = OPENER_OF[bracket];
    if (!opener) depths[bracket]!++;
    else if (--depths[opener]! < 0) {
      end = index;
      break;
    }
  }
  while (CLOSING_PUNCTUATION.includes(run[end - 1]!)) end--;
  return run.slice(0, end);
}
