import { analyzeSync, CaseTag, ForTag, IfTag, type Template, toValueSync, UnlessTag, Value } from 'liquidjs';

/**
 * A field that the list lacks, and that the template would show to some reader, whichever branch the first rows take.
 * One that has a `default` is optional, and so is all that depends on a condition about a field that the list lacks.
 */
export function findMissingField(templates: Template[], isInList: (name: string) => boolean): string | undefined {
  const { globals, locals } = analyzeSync(templates, { partials: false });
  const isMissing = (name: string): boolean =>
    Object.hasOwn(globals, name) && !Object.hasOwn(locals, name) && !isInList(name);

  const missingAmong = ({ token }: Template, values: ReturnType<NonNullable<Template['arguments']>>): string[] => {
    const needed = [...values].filter((value) => !(value instanceof Value && value.filters[0]?.name === 'default'));
    const { variables } = analyzeSync([{ token, render: () => '', arguments: () => needed }]);
    return Object.keys(variables).filter(isMissing);
  };
  const reachableIn = (tag: IfTag | UnlessTag): Template[] => {
    const reachable: Template[] = [];
    for (const [index, { value, templates: branch }] of tag.branches.entries()) {
      if (missingAmong(tag, [value]).length === 0) reachable.push(...branch);
      // A missing field alone is false. There is no telling what a comparison with it gives.
      else if (value.initial.postfix.length > 1 || value.filters.length > 0) return reachable;
      else if (tag instanceof UnlessTag && index === 0) return branch;
    }
    return [...reachable, ...(tag.elseTemplates ?? [])];
  };
  const missingIn = (template: Template): string[] => {
    if (template instanceof IfTag || template instanceof UnlessTag) return reachableIn(template).flatMap(missingIn);
    const missing = missingAmong(template, template.arguments?.() ?? []);
    if (template instanceof CaseTag && missing.length > 0) return [];
    const inside = template.children ? toValueSync(template.children(false, true)).flatMap(missingIn) : [];
    return [...missing, ...inside.filter((name) => !(template instanceof ForTag && name === template.variable))];
  };
  return templates.flatMap(missingIn)[0];
}
