// Makes the text part of a message from its HTML, with the html-to-text package. parse.ts reads the HTML, prune.ts
// takes out what a reader would not see, and tables.ts and links.ts lay out those two kinds of element.
import {
  compile,
  type DomNode,
  type FormatCallback,
  type HtmlToTextOptions,
  type RecursiveCallback,
  type SelectorDefinition,
} from 'html-to-text';
import { formatImage, formatLink } from './links.js';
import { parseHtml, SPACE } from './parse.js';
import { prune } from './prune.js';
import { formatTable } from './tables.js';

// html-to-text takes no tree and has no hook after parsing. So it gets one empty element, whose formatter walks our tree.
const ROOT = 'postwire-root';

let definitionsByName: Map<string, SelectorDefinition> | undefined;

const formatRoot: FormatCallback = (_element, _walk, builder) => {
  walkByName((builder as unknown as { metadata: DomNode }).metadata.children, builder);
};

/** html-to-text's own walk tries its selectors one by one on every element. Ours are all names, so a look-up does. */
const walkByName: RecursiveCallback = (nodes, builder) => {
  const { formatters, selectors } = builder.options as Required<HtmlToTextOptions>;
  definitionsByName ??= new Map(
    selectors.filter(({ selector }) => selector !== ROOT).map((each) => [each.selector, each]),
  );
  for (const node of nodes) {
    if (node.type === 'text') builder.addInline(node.data!);
    else {
      const { format, options = {} } = definitionsByName.get(node.name!) ?? definitionsByName.get('*')!;
      formatters[format!]!(node, walkByName, builder, options);
    }
  }
};

/** Without a mark, a price with raised cents, or a number with a footnote, would read as a larger number. */
const formatSuperscript: FormatCallback = (element, walk, builder) => {
  if (/^\d/.test(element.children[0]?.data ?? '')) builder.addInline('^');
  walk(element.children, builder);
};

function blocks(names: string, lineBreaks: number): SelectorDefinition[] {
  const options = { leadingLineBreaks: lineBreaks, trailingLineBreaks: lineBreaks };
  return names.split(' ').map((selector) => ({ selector, format: 'block', options }));
}

// The second argument is html-to-text's `metadata`, which its published types lack.
const convert: (html: string, metadata: DomNode) => string = compile({
  // Readers wrap to their own screens, and an unwrapped URL cannot break.
  wordwrap: false,
  whitespaceCharacters: SPACE,
  baseElements: { selectors: [] },
  formatters: {
    root: formatRoot,
    link: formatLink,
    altText: formatImage,
    rows: formatTable,
    raised: formatSuperscript,
  },
  selectors: [
    { selector: ROOT, format: 'root' },
    { selector: 'a', format: 'link' },
    { selector: 'img', format: 'altText' },
    { selector: 'table', format: 'rows' },
    { selector: 'sup', format: 'raised' },
    { selector: 'hr', options: { length: 40 } },
    { selector: 'ul', options: { itemPrefix: '* ' } },
    ...blocks('h1 h2 h3 h4 h5 h6 dl figure', 2),
    ...blocks('address caption center dd details dt fieldset figcaption legend li option summary td th tr', 1),
  ],
});

/** The text that a person would want to read in place of `html`, with `\n` line ends. */
export function htmlToText(html: string): string {
  const document = parseHtml(html);
  prune(document);
  return tidy(convert(`<${ROOT}>`, document).replaceAll(SPACE, ' '));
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
