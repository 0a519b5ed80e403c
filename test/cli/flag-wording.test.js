import { readdirSync, readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { readInput } from '../../src/validation/input.js';
import { inTermsOfFlags } from '../../src/cli/errors.js';
import { MailError } from '../../src/errors/mail-error.js';
import { phrase, term } from '../../src/errors/wording.js';

const worded = (wording) => inTermsOfFlags(new MailError('INVALID_OPTIONS', wording));

function sourceOf(folder) {
  const root = new URL(`../../${folder}/`, import.meta.url);
  const files = readdirSync(root, { recursive: true }).filter((name) => name.endsWith('.ts'));
  return files.map((name) => readFileSync(new URL(name, root), 'utf8')).join('\n');
}

it('words every term of the library with flags that exist', () => {
  const declared = new Set(`${sourceOf('src/cli/flags')}${sourceOf('src/cli/commands')}`.match(/--[\w-]+/g));
  const names = Array.from(sourceOf('src').matchAll(/\bterm\(\s*'([^']+)'/g), ([, name]) => name);
  const advised = names.flatMap((name) => worded(term(name, '')).match(/--[\w.-]*\w/g) ?? []);
  expect(advised).toContain('--attach');
  expect(advised.filter((flag) => flag !== '--help' && flag !== '--json' && !declared.has(flag))).toEqual([]);
});

it('words a term from its name and value, and leaves text that only looks like one', () => {
  const wording = phrase`The server said "security: 'tls'". Use ${term('security', "security: 'tls'", 'tls')}.`;
  expect(worded(wording)).toBe(`The server said "security: 'tls'". Use --security tls.`);
});

it('names the flag of a bad field, but not of an unknown one', async () => {
  const read = async () =>
    readInput('INVALID_OPTIONS', 'options', { clientName: 1, zzz: 1 }, { known: ['clientName'] }, (input) =>
      input.string('clientName'),
    );
  const error = await read().catch((thrown) => thrown);
  expect(inTermsOfFlags(error)).toMatch(/\n {2}zzz: is unknown.*\n {2}--client-name: must be a string$/);
  expect(error.issues[1]).toEqual({ field: 'clientName', message: 'must be a string' });
});
