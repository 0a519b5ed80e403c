import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { TestServer } from '../../src/testing/index.js';

const BINARY = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/** An empty folder in which the built binary runs, with nothing of this machine's environment. */
export function workplace(files = {}, env = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'postwire-cli-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const home = mkdtempSync(join(tmpdir(), 'postwire-home-'));
  onTestFinished(() => rmSync(home, { recursive: true, force: true }));
  const place = {
    home,
    env,
    path: (name) => join(folder, name),
    read: (name) => readFileSync(place.path(name), 'utf8'),
    list: (name = '.') => readdirSync(place.path(name)).sort(),
    write(name, content) {
      mkdirSync(dirname(place.path(name)), { recursive: true });
      writeFileSync(place.path(name), content);
    },
    /** `args` is an array, or a string to split at spaces. */
    start(args, { input = '', env: more } = {}) {
      const words = typeof args === 'string' ? args.split(' ') : args;
      const options = {
        cwd: folder,
        env: { SystemRoot: process.env.SystemRoot, HOME: home, USERPROFILE: home, ...env, ...more },
      };
      const child = spawn(process.execPath, [BINARY, ...words], options);
      onTestFinished(() => child.kill('SIGKILL'));
      const output = { stdout: '', stderr: '' };
      for (const name of ['stdout', 'stderr'])
        child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
      child.stdin.on('error', () => {}).end(input);
      const ended = new Promise((resolve) => child.on('close', (code) => resolve({ code, ...output })));
      return { child, output, ended };
    },
    run: (args, options) => place.start(args, options).ended,
    async json(args, options) {
      const result = await place.run(typeof args === 'string' ? `${args} --json` : [...args, '--json'], options);
      return { code: result.code, ...JSON.parse(result.stdout) };
    },
  };
  for (const [name, content] of Object.entries(files)) place.write(name, content);
  return place;
}

/** A workplace whose SMTP_URL is a new `TestServer`. Its certificate, if it has one, is in ca.pem. */
export async function workplaceWithServer(files = {}, options = { security: 'none' }) {
  const server = await TestServer.start(options);
  onTestFinished(() => server.close());
  const ca = options.security === 'none' ? {} : { 'ca.pem': server.ca };
  return Object.assign(workplace({ ...files, ...ca }, { SMTP_URL: server.url }), { server });
}

export const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
