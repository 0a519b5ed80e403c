// The tags, operators and filters of Liquid that decide something, made to use the rules of comparisons.ts.
import {
  CaseTag,
  type Context,
  defaultOperators,
  Drop,
  type Emitter,
  evalToken,
  filters,
  IfTag,
  type Liquid,
  Output,
  type Template as Parsed,
  type Token,
  toValue,
  toValueSync,
  TypeGuards,
  UnlessTag,
  Value,
} from 'liquidjs';
import { compare, isOn, type Operand } from './comparisons.js';
import type { Filter } from './rendering.js';

const COMPARISONS = ['==', '!=', '<', '>', '<=', '>=', 'contains'];

/** These serve where an expression is not the condition of a tag, as in `assign` and `where_exp`. */
export const OPERATORS = {
  ...defaultOperators,
  ...Object.fromEntries(
    COMPARISONS.map((name) => [
      name,
      (a: unknown, b: unknown, context: Context) => compare(name, { value: a }, { value: b }, context),
    ]),
  ),
  not: (value: unknown): boolean => !isOn(value),
  and: (a: unknown, b: unknown): boolean => isOn(a) && isOn(b),
  or: (a: unknown, b: unknown): boolean => isOn(a) || isOn(b),
};

export function registerConditions(engine: Liquid): void {
  engine.registerTag('if', If);
  engine.registerTag('unless', Unless);
  engine.registerTag('case', Case);
  for (const name of ['where', 'reject', 'find', 'find_index', 'has']) engine.registerFilter(name, selecting(name));
}

class If extends IfTag {
  readonly #tests = this.branches.map(({ value, templates }) => testOf(value, templates));

  override *render(context: Context, emitter: Emitter): Generator<unknown, void, string> {
    const branch = this.branches[this.#tests.findIndex((test) => test(context))];
    yield this.liquid.renderer.renderTemplates(branch?.templates ?? this.elseTemplates ?? [], context, emitter);
  }
}

class Unless extends UnlessTag {
  readonly #tests = this.branches.map(({ value, templates }, at) => testOf(value, at ? templates : this.elseTemplates));

  override *render(context: Context, emitter: Emitter): Generator<unknown, void, unknown> {
    // Only the first branch is turned round. Those of `elsif` are as in `if`.
    const branch = this.branches[this.#tests.findIndex((test, at) => test(context) === at > 0)];
    yield this.liquid.renderer.renderTemplates(branch?.templates ?? this.elseTemplates, context, emitter);
  }
}

class Case extends CaseTag {
  override *render(context: Context, emitter: Emitter): Generator<unknown, void, unknown> {
    const target = { value: toValueSync(this.value.value(context, true)) };
    const matches = (token: Token): boolean => compare('==', target, operandOf(token, context), context);
    const chosen = this.branches.filter(({ values }) => values.some(matches));
    const templates = chosen.length > 0 ? chosen.flatMap((branch) => branch.templates) : this.elseTemplates;
    yield this.liquid.renderer.renderTemplates(templates, context, emitter);
  }
}

function operandOf(token: Token, context: Context): Operand {
  return { value: toValueSync(evalToken(token, context, true)), isQuoted: TypeGuards.isQuotedToken(token) };
}

/**
 * Makes the test for a condition. `guarded` is what the tag shows if it holds. Where that uses a field as text, as in
 * `{% if country %}Ships to {{ country }}{% endif %}`, the condition asks only whether there is a value.
 */
function testOf(condition: Value, guarded: Parsed[]): (context: Context) => boolean {
  if (condition.filters.length > 0) return (context) => isOn(toValueSync(condition.value(context, true)));
  const { postfix } = condition.initial;
  const usedAsText = new Set([...comparedWithText(condition), ...[...descendantsOf(guarded)].flatMap(textFieldsOf)]);
  const isText = postfix.map((token) => usedAsText.has(token.getText()));
  return (context) => {
    const stack: (Operand & { isText?: boolean })[] = [];
    const holds = (operand = stack.pop()): boolean => isOn(operand?.value, operand?.isText);
    for (const [at, token] of postfix.entries()) {
      if (!TypeGuards.isOperatorToken(token)) stack.push({ ...operandOf(token, context), isText: isText[at] });
      else if (token.operator === 'not') stack.push({ value: !holds() });
      else {
        const [right, left] = [stack.pop() ?? { value: undefined }, stack.pop() ?? { value: undefined }];
        if (token.operator === 'and') stack.push({ value: holds(left) && holds(right) });
        else if (token.operator === 'or') stack.push({ value: holds(left) || holds(right) });
        else stack.push({ value: compare(token.operator, left, right, context) });
      }
    }
    return holds(stack[0]);
  };
}

/** Every tag, output and text among `templates` and inside them. */
export function* descendantsOf(templates: Parsed[]): Generator<Parsed> {
  for (const template of templates) {
    yield template;
    if (template.children) yield* descendantsOf(toValueSync(template.children(false, true)));
  }
}

function textFieldsOf(template: Parsed): string[] {
  if (template instanceof Output || template instanceof CaseTag)
    return template.value.initial.postfix.map((token) => token.getText());
  return [...(template.arguments?.() ?? [])].flatMap((value) =>
    value instanceof Value ? comparedWithText(value) : [],
  );
}

function comparedWithText({ initial: { postfix } }: Value): string[] {
  const isBeforeText = (at: number): boolean => at + 1 < postfix.length && TypeGuards.isQuotedToken(postfix[at + 1]);
  return postfix.filter((_, at) => isBeforeText(at)).map((token) => token.getText());
}

/** Liquid asks an object with these methods whether it equals a value. */
class Matcher extends Drop {
  constructor(readonly equals: (value: unknown) => boolean) {
    super();
  }

  gt = (): boolean => false;
  geq = this.gt;
  lt = this.gt;
  leq = this.gt;
}

/** For the filters that pick items by a property. */
function selecting(name: string): Filter {
  return function (list, property, expected) {
    const wanted = { value: expected, isQuoted: typeof toValue(expected) === 'string' };
    const test = (value: unknown): boolean =>
      expected === undefined ? isOn(value) : compare('==', { value }, wanted, this.context);
    return (filters[name] as Filter).call(this, list, property, new Matcher(test));
  };
}
