// Packs postwire, installs it as a user would, and runs the programs of app/ against a TestServer in this process.
import { execFile } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { appendFileSync, cpSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { promisify } from 'node:util';
import { simpleParser } from 'mailparser';
import { afterAll, expect } from 'vitest';
import { TestServer } from '../../src/testing/index.js';

export const project = path.join(import.meta.dirname, '../..');
const readJson = (name) => JSON.parse(readFileSync(path.join(project, name), 'utf8'));
export const manifest = readJson('package.json');
export const entryPoints = Object.keys(manifest.exports)
  .filter((name) => !name.endsWith('.json'))
  .map((name) => `postwire${name.slice(1)}`);

/** The flag that guides to esbuild's ES module bundles recommend. */
export const BANNER = `--banner:js=${[
  "import { createRequire } from 'module';",
  "import { fileURLToPath } from 'url';",
  "import path, { dirname } from 'path';",
  'const require = createRequire(import.meta.url);',
  'const __filename = fileURLToPath(import.meta.url);',
  'const __dirname = dirname(__filename);',
].join(' ')}`;

const scratch = realpathSync(mkdtempSync(path.join(tmpdir(), 'postwire-package-')));
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

/** An empty folder with no node_modules above it. */
export const newFolder = () => mkdtempSync(path.join(scratch, 'folder-'));

// vitest sets NODE_PATH, NODE_ENV and others, which a user's program does not have.
const cleanEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(NODE_(PATH|ENV|OPTIONS)|VITEST.*|FORCE_COLOR)$/.test(name)),
);
export const environment = (more) => ({ ...cleanEnv, NO_COLOR: '1', ...more });

/** Runs a command to its end, and throws with all of its output if it fails. */
export async function run(cwd, [command, ...args], env) {
  const timeout = command === 'npm' ? 280_000 : 120_000;
  try {
    return await promisify(execFile)(command, args, { cwd, env: environment(env), timeout });
  } catch (error) {
    throw new Error(`${error.message}${error.stdout ?? ''}`);
  }
}

export async function pack() {
  const { stdout } = await run(project, ['npm', 'pack', '--silent', '--pack-destination', scratch]);
  return path.join(scratch, stdout.trim().split('\n').at(-1));
}

/**
 * A lock file that offers npm the versions of our dependencies that the tests ran on. Resolved anew, the check would fail
 * whenever a release is published ahead of its own dependency. npm drops each entry that the installed package does not
 * ask for, so a missing dependency still shows.
 */
function lockForUser() {
  const { lockfileVersion, packages } = readJson('package-lock.json');
  const atRunTime = Object.entries(packages).filter(([name, { dev, devOptional }]) => name && !dev && !devOptional);
  return JSON.stringify({ lockfileVersion, packages: { '': {}, ...Object.fromEntries(atRunTime) } });
}

/** Installs `source` and nothing else into a new project, which also gets the programs of app/. */
export async function install(source) {
  const folder = newFolder();
  cpSync(path.join(import.meta.dirname, 'app'), folder, { recursive: true });
  writeFileSync(path.join(folder, 'package.json'), '{ "private": true }');
  writeFileSync(path.join(folder, 'package-lock.json'), lockForUser());
  const { stderr } = await run(folder, ['npm', 'install', '--no-audit', '--no-fund', '--loglevel=warn', source]);
  return { folder, warnings: stderr };
}

/** A copy of the project `plain` that also has the packages of the folder `name`. */
export async function withTools(plain, name, ...flags) {
  const folder = newFolder();
  cpSync(path.join(import.meta.dirname, name), folder, { recursive: true });
  await run(folder, ['npm', 'ci', '--no-audit', '--no-fund', '--prefer-offline', ...flags]);
  cpSync(plain, folder, { recursive: true, force: false, verbatimSymlinks: true });
  return folder;
}

const CA_FILE = path.join(scratch, 'ca.pem');
const MESSAGE_FLAGS = '--from shop@example.com --to ann@example.net --subject Command --text Hi'.split(' ');
export const SEND_COMMAND = ['send', '--ca', CA_FILE, ...MESSAGE_FLAGS];

const { privateKey } = generateKeyPairSync('ed25519', { privateKeyEncoding: { type: 'pkcs8', format: 'pem' } });

/** A server with STARTTLS and a login. `env` tells a program of app/ how to reach it. */
export async function startServer(onTestFinished) {
  const server = await TestServer.start({ auth: { user: 'ann', password: 'p@ss word' } });
  onTestFinished(() => server.close());
  const csv = path.join(newFolder(), 'readers.csv');
  writeFileSync(csv, 'email,name\nzoe@example.net,Zoë\n', 'latin1');
  appendFileSync(CA_FILE, server.ca);
  const dkim = { domain: 'example.com', selector: 'mail', privateKey };
  const received = () => Promise.all(server.messages.map(({ raw }) => simpleParser(raw, { skipHtmlToText: true })));
  return {
    env: {
      CHECK: JSON.stringify({ options: server.options, dkim, csv }),
      SMTP_URL: server.url,
    },
    subjects: async () => (await received()).map(({ subject }) => subject),
    /** Throws unless exactly the mail of app/tour.cjs has arrived. */
    async expectTour() {
      const messages = await received();
      expect(messages.map(({ subject, text }) => `${subject}: ${text.trim()}`)).toEqual([
        'Привет true: Automatic €',
        'Legacy: 日本語',
        'For Zoë: News',
      ]);
      expect(messages[1].headers.get('content-type').params.charset).toBe('shift_jis');
      expect(messages.every(({ headers }) => headers.has('dkim-signature'))).toBe(true);
    },
  };
}
