// The packed tarball on Bun and Deno, and in Next.js. `npm run check:runtimes` runs this.
import { spawn } from 'node:child_process';
import { on } from 'node:events';
import path from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { BANNER, environment, install, newFolder, pack, run, withTools } from './kit.js';
import { SEND_COMMAND, startServer } from './servers.js';

// None of them may report on its use, or look for an update.
const QUIET = { DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1', NEXT_TELEMETRY_DISABLED: '1' };

let plain;
let full;
const tool = (name) => path.join(full, 'node_modules/.bin', name);

beforeAll(async () => {
  ({ folder: plain } = await install(await pack()));
  full = await withTools(plain, 'runtime-tools');
});

describe.each([
  // Bun would otherwise fetch a package that is not installed.
  ['bun', ['--no-install']],
  ['deno', ['run', '--allow-all']],
])('%s', (name, flags) => {
  async function runOnIt({ onTestFinished }, cwd, ...args) {
    const server = await startServer(onTestFinished);
    const env = { ...server.env, ...QUIET, DENO_DIR: newFolder() };
    return { server, ...(await run(cwd, [tool(name), ...flags, ...args], env)) };
  }

  async function expectTour(context, cwd, file) {
    const { server } = await runOnIt(context, cwd, file);
    server.expectTour();
  }

  test.for(['import.mjs', 'require.cjs', 'mixed.mjs'])('runs %s', (entry, context) =>
    expectTour(context, plain, entry),
  );

  test('runs the executable', async (context) => {
    const { server } = await runOnIt(context, plain, 'node_modules/postwire/dist/cli/main.js', ...SEND_COMMAND);
    expect(server.subjects()).toEqual(['Command']);
  });

  test('names a missing peer', async (context) => {
    const { stdout } = await runOnIt(context, plain, 'test-server.mjs');
    expect(stdout).toContain('is not installed. Run: npm install --save-dev smtp-server');
  });

  test('runs a TestServer', async (context) => {
    expect((await runOnIt(context, full, 'test-server.mjs')).stdout).toContain('Caught');
  });

  test("sends through Auth.js's Nodemailer provider", async (context) => {
    const { server } = await runOnIt(context, full, 'auth.mjs');
    expect(server.subjects()).toEqual(['Sign in to app.example.com']);
  });

  test('sends through a sqlite: queue', async (context) => {
    const { server } = await runOnIt(context, plain, 'sqlite-queue.mjs');
    expect(server.subjects()).toEqual(['Queued']);
  });

  test.for([
    ['esm', 'main.mjs'],
    ['esm', 'with-banner.mjs', BANNER],
    ['cjs', 'main.cjs'],
  ])('runs a bundle from esbuild --format=%s as %s', async ([format, file, ...more], context) => {
    const folder = newFolder();
    const output = [`--format=${format}`, `--outfile=${path.join(folder, file)}`];
    await run(plain, [tool('esbuild'), 'mixed.mjs', '--bundle', '--platform=node', ...output, ...more]);
    await expectTour(context, folder, file);
  });
});

test.for(['--turbopack', '--webpack'])('a route of Next.js sends, built with %s', async (bundler, context) => {
  const cwd = path.join(full, 'next');
  await run(cwd, [tool('next'), 'build', bundler], QUIET);
  const server = await startServer(context.onTestFinished);
  const child = spawn(tool('next'), ['start', '--hostname', '127.0.0.1', '--port', '0'], {
    cwd,
    env: environment({ ...server.env, ...QUIET }),
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  context.onTestFinished(() => child.kill());
  let output = '';
  for await (const [chunk] of on(child.stdout, 'data', { close: ['end'] })) {
    if ((output += chunk).includes('Ready')) break;
  }
  const response = await fetch(`${/http:\/\/127\.0\.0\.1:\d+/.exec(output)[0]}/send`, { method: 'POST' });
  expect(await response.text()).toBe('function');
  server.expectTour();
});
