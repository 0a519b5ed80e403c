// CSS selectors, as far as mail uses them. One that we do not know, or that needs a pointer (`:hover`), matches nothing.
import { attributeOf, type HtmlNode, TEXT } from './parse.js';

type Test = (element: HtmlNode) => boolean;

/** The tests of one element, and how it stands to the element of the step before. */
interface Step {
  tests: Test[];
  combinator: string;
}

export interface Selector {
  /** From left to right. */
  steps: Step[];
  specificity: number;
  /** An id, a class or a name that the element must have, such as `.note`, or else `*`. Rules are looked up by it. */
  key: string;
}

const MAX_SELECTOR_LENGTH = 500;
const [ID, CLASS, NAME] = [1e6, 1e3, 1];
const PIECE = /([#.]?)((?:[\w\u0080-\uffff-]|\\.)+)|\*|\[([^\]]*)\]|:([\w-]+)(?:\(([^()]*)\))?| ?([>+~]) ?| /y;
const ATTRIBUTE = /^ ?([\w-]+) ?(?:([~^$*]?=) ?(["']?)(.*?)\3( i)?)? ?$/;
/** Newsletters count on it that the values of other attributes, such as `href` and `data-…`, change no layout. */
const COMPARED_ATTRIBUTE = /^(?:class|id|style|type|role|align|lang|dir)$/;

export function readSelector(written: string): Selector | undefined {
  if (written.length > MAX_SELECTOR_LENGTH) return undefined;
  const text = written.trim().replace(/\s+/g, ' ');
  const selector: Selector = { steps: [{ tests: [], combinator: '' }], specificity: 0, key: '*' };
  for (let at = 0; at < text.length;) {
    PIECE.lastIndex = at;
    const [piece, sign, escaped, attribute, pseudoClass, argument, combinator] = PIECE.exec(text) ?? [];
    if (piece === undefined) return undefined;
    at += piece.length;
    if (piece === '*') continue;
    if (piece === ' ' || combinator) {
      selector.steps.push({ tests: [], combinator: combinator ?? ' ' });
      selector.key = '*';
      continue;
    }
    let test: Test | undefined;
    if (escaped === undefined)
      test = pseudoClass ? pseudoClassTest(pseudoClass.toLowerCase(), argument) : attributeTest(attribute!);
    else {
      const word = escaped.replace(/\\(.)/g, '$1');
      selector.key = sign ? sign + word : word.toLowerCase();
      test = keyTest(sign!, sign ? word : word.toLowerCase());
    }
    if (!test) return undefined;
    selector.steps.at(-1)!.tests.push(test);
    selector.specificity += sign === '#' ? ID : sign === '' ? NAME : CLASS;
  }
  return text === '' ? undefined : selector;
}

/** Of a longer value only the start is compared, so that one step of matching never takes long. */
const MAX_VALUE_LENGTH = 1000;

export function classesOf(element: HtmlNode): readonly string[] {
  if (element.classes) return element.classes;
  const value = attributeOf(element, 'class')?.slice(0, MAX_VALUE_LENGTH) ?? '';
  return (element.classes = /\s/.test(value) ? [...new Set(value.split(/\s+/))] : [value]);
}

function keyTest(sign: string, word: string): Test {
  if (sign === '#') return (element) => element.attributes.id === word;
  if (sign === '.') return (element) => classesOf(element).includes(word);
  // A browser supplies these two where the source has none.
  if (word === 'html' || word === 'body') return (element) => element.name === word || !element.parent;
  return (element) => element.name === word;
}

function attributeTest(written: string): Test | undefined {
  const [, given, operator, , wanted = ''] = ATTRIBUTE.exec(written) ?? [];
  const name = given?.toLowerCase();
  if (name === undefined || (operator && !COMPARED_ATTRIBUTE.test(name))) return undefined;
  return (element) => {
    if (!Object.hasOwn(element.attributes, name)) return false;
    const value = element.attributes[name]!.slice(0, MAX_VALUE_LENGTH);
    if (operator === '~=') return value.split(/\s+/).includes(wanted);
    if (operator === '^=') return value.startsWith(wanted);
    if (operator === '$=') return value.endsWith(wanted);
    return operator === '*=' ? value.includes(wanted) : !operator || value === wanted;
  };
}

function pseudoClassTest(name: string, argument: string | undefined): Test | undefined {
  if (name === 'first-child') return (element) => !elementBefore(element);
  if (name === 'last-child') return (element) => !(element.next?.name === TEXT ? element.next.next : element.next);
  if (name === 'link' || name === 'any-link') return (element) => element.name === 'a' && 'href' in element.attributes;
  if (name === 'root') return keyTest('', 'html');
  if (name === 'nth-child' && /^\d{1,2}$/.test(argument ?? ''))
    return (element) => isNthChild(element, Number(argument));
  if (name !== 'not' && name !== 'is') return undefined;
  const choices = (argument ?? '').split(',').map(readSelector);
  if (!choices.every((choice) => choice?.steps.length === 1)) return undefined;
  return (element) =>
    choices.some((choice) => choice!.steps[0]!.tests.every((test) => test(element))) === (name === 'is');
}

/** Two texts never follow each other, so at most one lies between two elements. */
function elementBefore({ previous }: HtmlNode): HtmlNode | undefined {
  return previous?.name === TEXT ? previous.previous : previous;
}

function isNthChild(element: HtmlNode, place: number): boolean {
  const before = elementBefore(element);
  return before ? place > 1 && isNthChild(before, place - 1) : place === 1;
}

/** Mail needs a few thousand. Selectors can be written that would take years on a deep tree. */
const MAX_STEPS = 2_000_000;

/** Matches selectors within one document. Once it has done too much work, nothing matches any more. */
export class Matcher {
  #stepsLeft = MAX_STEPS;

  get isExhausted(): boolean {
    return this.#stepsLeft <= 0;
  }

  matches(steps: readonly Step[], element: HtmlNode, index = steps.length - 1): boolean {
    const { tests, combinator } = steps[index]!;
    if (this.#stepsLeft-- <= 0 || !tests.every((test) => test(element))) return false;
    if (index === 0) return true;
    const isUpward = combinator === ' ' || combinator === '>';
    const isAdjacent = combinator === '>' || combinator === '+';
    for (let other: HtmlNode | undefined = element; (other = isUpward ? other.parent : elementBefore(other));) {
      if (this.matches(steps, other, index - 1)) return true;
      if (isAdjacent || this.isExhausted) break;
    }
    return false;
  }
}
