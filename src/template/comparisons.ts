// Compares values as the author of a template means it. Every cell of a list is a string, so plain Liquid would take
// `FALSE` for true, `9` for more than `10`, and `1` for something else than 1.
import { type Context, defaultOperators, Drop, toValue, toValueSync } from 'liquidjs';
import { isEmpty, noNumber, readingsOf, twoNumbers } from './numbers.js';
import { readDateText } from './read-date.js';
import { type Rendering, renderingOf } from './rendering.js';

/** These are what spreadsheets write for a flag, in their languages. */
const FALSE =
  /^(?:false|falsch|faux|falso|onwaar|falskt?|usann|epätosi|fałsz|nepravda|hamis|yanlış|ложь|(?:\p{Sc}\s?)?0+(?:[.,]0+)?(?:\s?[\p{Sc}%])?)$/iu;
const TRUE = /^(?:true|wahr|vrai|verdadero|verdadeiro|vero|waar|sant|sand|sann|tosi|prawda|pravda|igaz|истина|1)$/i;
/** These say no as well, but can also be a country, a language, a name or a letter. */
const NO = /^(?:no|n|f|off|nein|non|nee|nej|nei|nie|não|нет)$/i;
const YES = /^(?:yes|y|t|on|ja|oui|s[iíì]|sim|tak|да)$/i;
/** Leading zeros or this many digits make it a postcode or an id, in which every digit counts. */
const CODE = /^\+|^0\d|\d{16}|\de/i;

/** Whether a value counts as true. With `isText`, the template uses it as text, so `no` is Norway. */
export function isOn(given: unknown, isText = false): boolean {
  const value: unknown = toValue(given);
  if (typeof value !== 'string') return Boolean(value);
  return value !== '' && !FALSE.test(value.trim()) && (isText || !NO.test(value.trim()));
}

/** One side of a comparison. */
export interface Operand {
  value: unknown;
  /** The template has it in quotes. */
  isQuoted?: boolean;
}

const ORDERINGS: Record<string, (a: number, b: number) => boolean> = {
  '<': (a, b) => a < b,
  '>': (a, b) => a > b,
  '<=': (a, b) => a <= b,
  '>=': (a, b) => a >= b,
};

/** Applies `contains` or one of the six operators that compare. */
export function compare(operator: string, left: Operand, right: Operand, context: Context): boolean {
  if (operator === '!=') return !compare('==', left, right, context);
  const [a, b] = [left, right].map((side): Operand => ({ ...side, value: toValue(side.value) })) as [Operand, Operand];
  if (operator === 'contains' && Array.isArray(a.value))
    return a.value.some((value) => compare('==', { value }, right, context));
  // `nil`, `empty` and `blank` have rules of their own.
  const isSpecial = [left, right].some(({ value }) => value instanceof Drop && 'equals' in value);
  const rendering = renderingOf(context);
  let result: boolean | undefined;
  if (!isSpecial && operator === '==') result = areEqual(a, b, rendering);
  else if (!isSpecial && operator in ORDERINGS) result = areInOrder(ORDERINGS[operator]!, a, b, rendering);
  const inLiquid = defaultOperators[operator] as (left: unknown, right: unknown, context: Context) => unknown;
  return result ?? Boolean(toValueSync(inLiquid(left.value, right.value, context)));
}

// The next two return `undefined` where Liquid's own answer is right.

function areEqual(a: Operand, b: Operand, rendering: Rendering): boolean | undefined {
  const [text, other] = typeof a.value === 'string' ? [a.value, b.value] : [b.value, a.value];
  if (typeof text !== 'string' || text === other) return undefined;
  if (typeof other === 'boolean') return other ? TRUE.test(text) || YES.test(text) : text !== '' && !isOn(text);
  if (typeof other === 'string' && (a.isQuoted || b.isQuoted || CODE.test(text) || CODE.test(other))) return undefined;
  return asNumbers((x, y) => x === y, a.value, b.value, rendering);
}

function areInOrder(
  test: (a: number, b: number) => boolean,
  a: Operand,
  b: Operand,
  rendering: Rendering,
): boolean | undefined {
  const result = asNumbers(test, a.value, b.value, rendering) ?? asDates(test, a.value, b.value, rendering);
  if (result !== undefined) return result;
  const number = [a, b].find(({ value }) => readingsOf(value, rendering).length > 0);
  const other = number === a ? b : a;
  if (!number || other.isQuoted || (typeof other.value !== 'string' && other.value !== null)) return undefined;
  // An empty cell could be 0, or could be unknown and so fail every test. Often both give the same answer.
  const asZero = (side: Operand): unknown => (side === other ? 0 : side.value);
  if (isEmpty(other.value) && !asNumbers(test, asZero(a), asZero(b), rendering)) return false;
  throw noNumber(other.value);
}

/** A cell that could be two numbers is refused only if they give different answers. */
function asNumbers(
  test: (a: number, b: number) => boolean,
  a: unknown,
  b: unknown,
  rendering: Rendering,
): boolean | undefined {
  const [left, right] = [readingsOf(a, rendering), readingsOf(b, rendering)];
  if (left.length === 0 || right.length === 0) return undefined;
  // Two cells of one list are written in the same way.
  const [one, other] = [test(left[0]!, right[0]!), test(left.at(-1)!, right.at(-1)!)];
  if (one === other) return one;
  throw left.length > 1 ? twoNumbers(a, left) : twoNumbers(b, right);
}

function asDates(
  test: (a: number, b: number) => boolean,
  a: unknown,
  b: unknown,
  rendering: Rendering,
): boolean | undefined {
  const mayBeDate = (value: unknown): value is string =>
    typeof value === 'string' && value.length < 100 && /\d{4}|\d[./-]\d\d?[./-]\d/.test(value);
  if (!mayBeDate(a) || !mayBeDate(b)) return undefined;
  const [left, right] = [readDateText(a, rendering), readDateText(b, rendering)];
  return left && right && test(left.time, right.time);
}
