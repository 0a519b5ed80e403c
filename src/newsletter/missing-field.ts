import { analyzeSync, AssignTag, CaseTag, ForTag, IfTag, type Template, toValueSync, UnlessTag, Value } from 'liquidjs';

/**
 * A field that the list lacks, and that the template would show to some reader, whichever branch the first rows take.
 * One that has a `default` is optional, and so is all inside an `if` that asks for a field that the list lacks.
 */
export function findMissingField(templates: Template[], isInList: (name: string) => boolean): string | undefined {
  const { globals, locals } = analyzeSync(templates, { partials: false });
  const isMissing = (name: string): boolean =>
    Object.hasOwn(globals, name) && !Object.hasOwn(locals, name) && !isInList(name);

  const missingIn = (template: Template): string[] => {
    const needed = [...(template.arguments?.() ?? [])].filter(
      (value) => !(value instanceof Value && value.filters[0]?.name === 'default'),
    );
    const { variables } = analyzeSync([{ token: template.token, render: () => '', arguments: () => needed }]);
    const missing = Object.keys(variables).filter(isMissing);
    const inside = template.children ? toValueSync(template.children(false, true)).flatMap(missingIn) : [];
    if ([IfTag, UnlessTag, CaseTag, AssignTag].some((tag) => template instanceof tag))
      return missing.length > 0 ? [] : inside;
    return [...missing, ...inside.filter((name) => !(template instanceof ForTag && name === template.variable))];
  };
  return templates.flatMap(missingIn)[0];
}
