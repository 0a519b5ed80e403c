// Markdown to HTML, and style sheets to style attributes. Both libraries are heavy, so they are required on first use.
// They cannot be imported then, because rendering does not wait.
import { createRequire } from 'node:module';
import type Juice from 'juice';
import type * as Marked from 'marked';

/** The settings that a site generator puts at the top of a file. */
const FRONT_MATTER = /^---\r?\n(?:[\w-]+:.*\r?\n(?:(?:[ \t]|- ).*\r?\n)*)+---[ \t]*(?:\r?\n|$)/;

let markdown: Marked.Marked | undefined;
let juice: typeof Juice | undefined;

/** `marker` matches the words that stand for values. */
export function markdownToHtml(source: string, marker: RegExp): string {
  markdown ??= new (createRequire(import.meta.url)('marked') as typeof Marked).Marked();
  const text = source
    .replace(FRONT_MATTER, '')
    // A no-break space, which comes with pasted text, would keep a heading or an item from being one.
    .replace(/^([ \t]*(?:#{1,6}|[-*+>]|\d+[.)]))\u00a0/gm, '$1 ')
    // `<{{ url }}>` is a link, but looks like a tag without its value.
    .replace(new RegExp(`(?<!\\]\\()<(${marker.source})>`, 'g'), '[$1]($1)');
  const html = markdown.parse(text, { async: false });
  // Many mail programs drop style sheets, and a wide picture would then widen the whole message.
  return html.replace(/<img (?![^>]*\bstyle=)/g, '<img style="max-width:100%;height:auto" ');
}

/** Rules that an attribute cannot hold, such as `@media` and `:hover`, stay in the `<style>`. */
export function inlineStyles(html: string): string {
  if (!/<style\b/i.test(html)) return html;
  // The client build reads no files and no URLs.
  juice ??= createRequire(import.meta.url)('juice/client') as typeof Juice;
  return juice(html, { preserveImportant: true });
}

/**
 * Takes the line end off each line that holds only Liquid tags, and puts it inside the last of them. The empty line
 * that it would leave ends a table or loosens a list. The lines of the template keep their numbers.
 */
export function withoutTagLines(source: string): string {
  const tagLine = /\{%-?\s*raw\s*-?%\}[^]*?endraw\s*-?%\}|^[ \t]*((?:\{%(?:(?!%\})[^\n])*%\}[ \t]*)+)\r?\n/gm;
  return source.replace(tagLine, (whole, tags?: string) =>
    tags === undefined || /\{%-?\s*(?:echo|cycle|increment|decrement|#)/.test(tags)
      ? whole
      : tags.trimEnd().replace(/-?%\}$/, '\n$&'),
  );
}
