// What the private mail servers share: a temporary folder, free ports, one process tree and a maildir.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import PostalMime from 'postal-mime';

export const AUTH = { user: 'user', password: 'secret' };
/** Where .ci/install-servers puts the servers that are not installed as packages. */
export const INSTALLED = '/usr/local/lib/postwire-servers';
/** The user and group `nobody`, who owns the stored mail. */
export const NOBODY = 65534;
const HOST = '127.0.0.1';
const PATIENCE_MS = 45_000;

/** Throws, naming the cure, unless every one of `programs` is there and may be started. */
export function requireInstalled(...programs) {
  const missing = programs.filter((program) => !existsSync(program));
  if (missing.length === 0 && process.getuid?.() === 0) return;
  const problem = missing.length > 0 ? `Not installed: ${missing.join(', ')}.` : 'Only root can start the servers.';
  throw new Error(`${problem} On Debian, run .ci/install-servers and then the interop suite, both as root.`);
}

/**
 * `configure({ folder, port, tlsPort })` writes the configuration and returns the command that runs in the foreground.
 * The command runs in the folder, which holds cert.pem and key.pem for a server that `hasTls`. The server logs to
 * `logFile` or to its output. It delivers into mail/new, unless `store` says where else to read the messages.
 */
export async function startPrivateServer({ name, hasTls = false, logFile = 'log', configure, store = maildir }) {
  // Another process may take a free port before the server binds it.
  for (let triesLeft = 2; ; triesLeft--) {
    const folder = makeFolder(name);
    const [port, tlsPort] = await freePorts(2);
    const logPath = path.join(folder, logFile);
    let running;
    let greeting;
    const log = () => (running?.output() ?? '') + (existsSync(logPath) ? readFileSync(logPath, 'utf8') : '');
    const stop = async () => {
      await running?.stop();
      rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
    };
    try {
      running = run(configure({ folder, port, tlsPort }), folder);
      await until(`${name} to greet`, async () => {
        running.throwIfEnded();
        greeting = await greetingOn(port);
        return /^(220|\* OK)/.test(greeting);
      });
    } catch (cause) {
      const error = new Error(`${name} did not start: ${cause.message}\n${log()}`);
      await stop();
      if (triesLeft > 0 && /already in use/i.test(error.message)) continue;
      throw error;
    }
    const ca = readFileSync(path.join(folder, 'cert.pem'), 'utf8');
    const security = hasTls ? { tls: { ca } } : { security: 'none' };
    const options = { host: HOST, port, ...security, clientName: 'client.example.com' };
    const delivered = deliveriesIn(store({ folder, tlsPort }), log);
    return { name, folder, host: HOST, port, tlsPort, ca, options, greeting, log, stop, delivered };
  }
}

/** Writes `{ path: text }` under `folder`. A path that ends in a slash is a folder, and a script is made executable. */
export function writeFiles(folder, files) {
  for (const [name, text] of Object.entries(files)) {
    const isFolder = name.endsWith('/');
    mkdirSync(path.join(folder, isFolder ? name : path.dirname(name)), { recursive: true });
    if (!isFolder) writeFileSync(path.join(folder, name), text, { mode: text.startsWith('#!') ? 0o755 : 0o644 });
  }
}

/** Makes the maildir for a server that delivers as `nobody`. */
export function makeMaildir(folder) {
  writeFiles(folder, { 'mail/tmp/': '', 'mail/new/': '' });
  execFileSync('chown', ['-R', `${NOBODY}:${NOBODY}`, 'mail'], { cwd: folder });
}

/** A delivery agent: a script that stores its input behind what the shell command `printHeader` prints. */
export const deliveryScript = (printHeader) => `#!/bin/sh
file=$(mktemp mail/tmp/XXXXXXXXXX) && { ${printHeader}; cat; } >"$file" && mv "$file" mail/new
`;

/**
 * Wraps `command` in a mount namespace of its own, for servers that look up names or have paths compiled in. Its only
 * name server is a loopback address where none runs. `mounts` maps further system paths to what it sees there.
 */
export function isolated(folder, command, mounts = {}) {
  writeFiles(folder, { 'resolv.conf': 'lookup file\nnameserver 127.0.0.254\n' });
  const all = Object.entries({ '/etc/resolv.conf': 'resolv.conf', ...mounts });
  const script = all.map(([target, source]) => `mount --bind '${source}' '${target}'; `).join('');
  return ['unshare', '--mount', 'sh', '-ec', `${script}exec "$@"`, 'sh', ...command];
}

function makeFolder(name) {
  const folder = mkdtempSync(path.join(tmpdir(), `postwire-${name.toLowerCase()}-`));
  chmodSync(folder, 0o755);
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=localhost';
  const output = `-addext subjectAltName=DNS:localhost,IP:${HOST} -keyout key.pem -out cert.pem`;
  execFileSync('openssl', `${request} ${output}`.split(' '), { cwd: folder, stdio: 'pipe' });
  return folder;
}

export async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, HOST));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

/** In a process group of its own, so that stopping reaches its children and nothing else. */
function run([program, ...parameters], cwd) {
  const child = spawn(program, parameters, { cwd, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
  let output = '';
  let hasEnded = false;
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
  const ended = once(child, 'exit').finally(() => (hasEnded = true));
  const kill = () => hasEnded || process.kill(-Number(child.pid), 'SIGTERM');
  process.once('exit', kill);
  return {
    output: () => output,
    throwIfEnded() {
      if (hasEnded) throw new Error(`${program} ended.`);
    },
    async stop() {
      process.off('exit', kill);
      kill();
      await ended;
    },
  };
}

/** What the server says first, or the empty string while it does not listen. */
function greetingOn(port) {
  const socket = connect(port, HOST).setTimeout(5000, () => socket.destroy());
  return new Promise((resolve) => {
    socket.once('data', (greeting) => {
      resolve(String(greeting));
      socket.end('QUIT\r\n');
    });
    socket.on('error', () => {}).on('close', () => resolve(''));
  });
}

export async function until(what, isDone) {
  for (const deadline = Date.now() + PATIENCE_MS; !(await isDone()); await sleep(25)) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${what}.`);
  }
}

/** A store lists the ids of its messages, reads one, and finds the envelope's recipients among its header fields. */
function maildir({ folder }) {
  const inbox = path.join(folder, 'mail/new');
  return {
    list: () => (existsSync(inbox) ? readdirSync(inbox).sort() : []),
    read: (file) => readFileSync(path.join(inbox, file)),
    recipients: (valuesOf) => [...valuesOf('delivered-to'), ...valuesOf('envelope-to')],
  };
}

/**
 * Makes `delivered(count)`, which waits for `count` deliveries that no earlier call returned, and gives all that there
 * are as `{ from, to, raw, email }`. There is one for each recipient, even where the server stores a single copy.
 */
function deliveriesIn(store, log) {
  const seen = new Set();
  const unread = [];
  async function readNew() {
    for (const id of await store.list()) {
      if (seen.has(id)) continue;
      seen.add(id);
      unread.push(...(await readDeliveries(store, id)));
    }
    return unread.length;
  }
  return async (count = 1) => {
    await until(`${count} deliveries`, async () => (await readNew()) >= count).catch((error) => {
      throw new Error(`${error.message} There are ${unread.length}.\n${log().slice(-3000)}`);
    });
    await readNew();
    return unread.splice(0);
  };
}

/** `from` and `to` are the envelope, as the server noted it in the header. */
async function readDeliveries(store, id) {
  const raw = await store.read(id);
  const email = await PostalMime.parse(raw);
  const valuesOf = (name) => email.headers.filter(({ key }) => key === name).map(({ value }) => value);
  const from = valuesOf('return-path')[0].replace(/^<|>$/g, '');
  const recipients = store.recipients(valuesOf);
  if (recipients.length === 0) throw new Error(`The stored message ${id} names no recipient.`);
  return recipients.map((to) => ({ from, to, raw, email }));
}
