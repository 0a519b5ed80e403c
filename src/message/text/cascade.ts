// Works out an element's style from the document's style sheets and its own `style` attribute, as a browser would on a
// desktop screen with light colours.
import { decodeHTMLAttribute } from 'entities/decode';
import {
  type Declarations,
  NO_STYLE,
  pixelsOf,
  readDeclarations,
  remembering,
  type Style,
  withoutComments,
} from './declarations.js';
import { attributeOf, type HtmlNode } from './parse.js';
import { classesOf, Matcher, readSelector, type Selector } from './selectors.js';

interface Rule extends Selector {
  declarations: Declarations;
  order: number;
}

const SCREEN_WIDTH = 1024;
const MAX_MEDIA_DEPTH = 8;
const MAX_SELECTORS = 20_000;
const MAX_RULES_PER_ELEMENT = 100;

const declarationsOf = remembering((written) => readDeclarations(decodeHTMLAttribute(written)), 200_000);
const rulesOf = remembering(indexRules, 500_000);

export class Cascade {
  readonly #rules: ReadonlyMap<string, Rule[]>;
  readonly #matcher = new Matcher();
  /** The rules found so far for the element at hand. */
  #matching: Rule[] = [];

  constructor(styleSheets: readonly HtmlNode[]) {
    const applying = styleSheets.filter((sheet) => holdsOnScreen(attributeOf(sheet, 'media') ?? ''));
    // No style sheet can hold its own end tag, so that keeps them apart.
    this.#rules = rulesOf(applying.map(({ children }) => children[0]?.text ?? '').join('</style>'));
  }

  styleOf(element: HtmlNode): Style {
    const written = element.attributes.style;
    const inline = written ? declarationsOf(written) : undefined;
    if (this.#rules.size > 0) this.#findRules(element);
    const matching = this.#matching;
    if (matching.length === 0) return inline?.style ?? NO_STYLE;
    if (matching.length > 1) matching.sort((a, b) => a.specificity - b.specificity || a.order - b.order);
    let all = matching[0]!.declarations;
    for (let at = 1; at < matching.length; at++) all = all.followedBy(matching[at]!.declarations);
    this.#matching = [];
    return (inline ? all.followedBy(inline) : all).style;
  }

  #findRules(element: HtmlNode): void {
    const { attributes } = element;
    this.#tryRules('*', element);
    this.#tryRules(element.parent ? element.name : 'body', element);
    if (attributes.class) for (const name of classesOf(element)) this.#tryRules(`.${name}`, element);
    if (attributes.id) this.#tryRules(`#${attributes.id}`, element);
  }

  #tryRules(key: string, element: HtmlNode): void {
    const rules = this.#rules.get(key);
    if (!rules || this.#matcher.isExhausted) return;
    for (const rule of rules) {
      if (this.#matching.length >= MAX_RULES_PER_ELEMENT) return;
      if (this.#matcher.matches(rule.steps, element)) this.#matching.push(rule);
    }
  }
}

/** The rules that bear on the text, by the key of their selector. */
function indexRules(sheets: string): Map<string, Rule[]> {
  const byKey = new Map<string, Rule[]>();
  let order = 0;
  const readRules = (css: string, depth: number): void => {
    for (const [prelude, block] of blocksOf(css)) {
      if (prelude.startsWith('@')) {
        if (/^@media/i.test(prelude) && depth < MAX_MEDIA_DEPTH && holdsOnScreen(prelude.slice('@media'.length)))
          readRules(block, depth + 1);
        continue;
      }
      // What follows a brace belongs to a nested rule.
      const declarations = readDeclarations(block.split('{', 1)[0]!);
      for (const written of declarations ? prelude.split(/,(?![^()]{0,200}\))/) : []) {
        if (++order > MAX_SELECTORS) return;
        const selector = readSelector(written);
        if (!selector) continue;
        const rule = { ...selector, declarations: declarations!, order };
        if (!byKey.get(rule.key)?.push(rule)) byKey.set(rule.key, [rule]);
      }
    }
  };
  for (const sheet of sheets.split('</style>')) readRules(withoutComments(sheet).replace(/<!--|-->/g, ''), 0);
  return byKey;
}

/** Yields each outermost block, with the selectors or the at-rule before it. */
function* blocksOf(css: string): Generator<[prelude: string, block: string]> {
  let [depth, ruleStart, blockStart] = [0, 0, 0];
  for (const { 0: brace, index } of css.matchAll(/[{}]/g)) {
    if (brace === '{' && depth++ === 0) blockStart = index;
    if (brace === '{' || depth === 0 || --depth > 0) continue;
    // A statement such as `@import url(…);` has no block, and ends at its semicolon.
    yield [css.slice(ruleStart, blockStart).split(';').at(-1)!.trim(), css.slice(blockStart + 1, index)];
    ruleStart = index + 1;
  }
}

/** A condition that we do not know is false. Most such queries pick out one mail program. */
function holdsOnScreen(queries: string): boolean {
  return queries
    .toLowerCase()
    .split(',')
    .some((query) => {
      const words = query
        .replace(/\s+/g, ' ')
        .trim()
        .replace(/^only /, '');
      const isNegated = words.startsWith('not ');
      return (
        words
          .slice(isNegated ? 'not '.length : 0)
          .split(/ ?\band\b ?/)
          .every(isTrueOfScreen) !== isNegated
      );
    });
}

function isTrueOfScreen(condition: string): boolean {
  const [, bound, length] =
    /^\( ?(min-(?:device-)?width ?:|max-(?:device-)?width ?:|width ?[<>]=?) ?([\w.]+) ?\)$/.exec(condition) ?? [];
  if (!bound) return /^(?:all|screen|\( ?prefers-color-scheme ?: ?light ?\)|)$/.test(condition);
  return /min|>/.test(bound) ? SCREEN_WIDTH >= pixelsOf(length!) : SCREEN_WIDTH <= pixelsOf(length!);
}
