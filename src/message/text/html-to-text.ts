import { compile, type FormatCallback, type SelectorDefinition } from 'html-to-text';
import { Parser } from 'htmlparser2';
import { enforceLimit, LIMITS } from '../../checking/limits.js';
import { formatImage, formatLink } from './links.js';
import { prune } from './prune.js';
import { formatTable } from './tables.js';

// html-to-text has no hook between parsing and formatting, so the document goes inside an element whose formatter is one.
const ROOT = 'postwire-root';
const FIX = 'Give the email its own text, or set text: false.';

const formatRoot: FormatCallback = (root, walk, builder) => {
  if (root.parent?.type === 'root') prune(root);
  walk(root.children, builder);
};

function blocks(names: string, lineBreaks: number): SelectorDefinition[] {
  const options = { leadingLineBreaks: lineBreaks, trailingLineBreaks: lineBreaks };
  return names.split(' ').map((selector) => ({ selector, format: 'block', options }));
}

const convert = compile({
  // Readers wrap to their own screens, and an unwrapped URL cannot break.
  wordwrap: false,
  // Not only <body>: a footer that was appended after it is shown too.
  baseElements: { selectors: [] },
  formatters: { root: formatRoot, link: formatLink, altText: formatImage, rows: formatTable },
  selectors: [
    { selector: ROOT, format: 'root' },
    { selector: 'a', format: 'link' },
    { selector: 'img', format: 'altText' },
    { selector: 'table', format: 'rows' },
    { selector: 'hr', options: { length: 40 } },
    { selector: 'ul', options: { itemPrefix: '* ' } },
    ...blocks('h1 h2 h3 h4 h5 h6 dl figure', 2),
    ...blocks('address caption center dd details dt fieldset figcaption legend li option summary td th tr', 1),
  ],
});

/** The text that a person would want to read in place of `html`, with `\n` line ends. */
export function htmlToText(html: string): string {
  enforceLimit('The length of the HTML to convert to text', html.length, LIMITS.htmlCharacters, FIX);
  enforceDepth(html);
  const lines = convert(`<${ROOT}>${html}`)
    .split('\n')
    .map((line) => line.trimEnd());
  return lines
    .join('\n')
    .replace(/\n{3,}/g, '\n\n')
    .replace(/^\n+/, '')
    .trimEnd();
}

/** A pass of its own that stops early, because parsing slows with the square of the depth and formatting recurses. */
function enforceDepth(html: string): void {
  if (html.split('<', LIMITS.htmlDepth + 1).length <= LIMITS.htmlDepth) return;
  let depth = 0;
  new Parser({
    onopentagname: () => enforceLimit('The depth of the HTML to convert to text', ++depth, LIMITS.htmlDepth, FIX),
    onclosetag: () => (depth -= 1),
  }).end(html);
}
