import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { workplace } from './cli-kit.js';

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');
const COMMANDS = [
  'send',
  'newsletter',
  'worker',
  'queue',
  'bounces',
  'unsubscribe-server',
  'inbox',
  'verify',
  'inspect',
  'doctor',
  'dkim-keygen',
];

it.each(COMMANDS)(
  'has help for %s with an example and the exit codes, and each flag is in the manual',
  async (name) => {
    const { code, stdout } = await workplace().run(`${name} --help`);
    expect(code).toBe(0);
    expect(stdout.split('Examples:')[1]).toContain(`postwire ${name}`);
    expect(stdout).toContain('Exit codes:');
    const [flags, documented] = [stdout.match(/(?<=^ {2})--[\w-]+/gm), read('docs/cli.md').match(/--[\w-]+/g)];
    expect(flags).toContain('--json');
    expect(flags.filter((flag) => !documented.includes(flag))).toEqual([]);
  },
);

it('starts with a shebang and knows its version', async () => {
  expect(read('dist/cli/main.js')).toMatch(/^#!\/usr\/bin\/env node\r?\n/);
  expect((await workplace().run('--version')).stdout.trim()).toBe(JSON.parse(read('package.json')).version);
});

it('lists the commands when given none', async () => {
  expect(await workplace().run([])).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining('dkim-keygen') });
});

it.each([
  ['sned', 'Did you mean send?'],
  ['send --subjct Hi', 'Did you mean --subject?'],
  ['send --subject Hello there', 'in quotes'],
  ['send --from a@example.com --to b@example.net --text Hi', 'SMTP_URL'],
  ['newsletter list.csv', '--id'],
  ['--json send', 'Flags go after the command'],
  ['verify a@example.net --offline --client-name x', 'cannot be used with'],
  ['send --attach -', 'standard input or output'],
  ['newsletter list.csv --report -', 'standard input or output'],
  ['newsletter list.csv --journal -', 'standard input or output'],
  ['dkim-keygen --domain example.com --out -', 'standard input or output'],
  ['inspect a.eml --extract=', 'must be a path'],
])('answers bad usage in JSON too: %s', async (args, advice) => {
  expect(await workplace().json(args)).toMatchObject({
    code: 2,
    ok: false,
    error: { message: expect.stringContaining(advice) },
  });
});

it.each([
  ['Email,Name\n', 'such as From, Subject or Content-Type.\n'],
  [`${'Content-Type: message/rfc822\n\n'.repeat(60)}Subject: x\n\nx`, 'can be read in code'],
])('names no function or option of the library when it cannot inspect a file: %#', async (input, advice) => {
  expect(await workplace().run('inspect -', { input })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(advice),
  });
});
