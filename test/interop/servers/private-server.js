// What a private Postfix and a private Exim share: a temporary folder, free ports, one process tree and a maildir.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import PostalMime from 'postal-mime';

export const AUTH = { user: 'user', password: 'secret' };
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
 * The server reads cert.pem and key.pem in the folder, delivers into mail/new, and logs to `logFile`.
 */
export async function startPrivateServer({ name, logFile, configure }) {
  // Another process may take a free port before the server binds it.
  for (let triesLeft = 2; ; triesLeft--) {
    const folder = makeFolder(name);
    const [port, tlsPort] = await freePorts(2);
    const log = () => (existsSync(path.join(folder, logFile)) ? readFileSync(path.join(folder, logFile), 'utf8') : '');
    let running;
    const stop = async () => {
      await running?.stop();
      rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
    };
    try {
      running = run(configure({ folder, port, tlsPort }));
      await until(`${name} to greet`, () => (running.throwIfEnded(), greets(port)));
    } catch (cause) {
      const error = new Error(`${name} did not start: ${cause.message}\n${log()}`);
      await stop();
      if (triesLeft > 0 && /already in use/i.test(error.message)) continue;
      throw error;
    }
    const ca = readFileSync(path.join(folder, 'cert.pem'), 'utf8');
    const options = { host: HOST, port, tls: { ca }, clientName: 'client.example.com' };
    return { name, host: HOST, port, tlsPort, ca, options, log, stop, ...maildir(path.join(folder, 'mail/new'), log) };
  }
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
function run([program, ...parameters]) {
  const child = spawn(program, parameters, { detached: true, stdio: ['ignore', 'ignore', 'pipe'] });
  let complaints = '';
  let hasEnded = false;
  child.stderr.on('data', (chunk) => (complaints += chunk));
  const ended = once(child, 'exit').finally(() => (hasEnded = true));
  const kill = () => hasEnded || process.kill(-Number(child.pid), 'SIGTERM');
  process.once('exit', kill);
  return {
    throwIfEnded() {
      if (hasEnded) throw new Error(`${program} ended. ${complaints}`);
    },
    async stop() {
      process.off('exit', kill);
      kill();
      await ended;
    },
  };
}

function greets(port) {
  const socket = connect(port, HOST).setTimeout(5000, () => socket.destroy());
  return new Promise((resolve) => {
    socket.once('data', (greeting) => {
      resolve(String(greeting).startsWith('220'));
      socket.end('QUIT\r\n');
    });
    socket.on('error', () => {}).on('close', () => resolve(false));
  });
}

export async function until(what, isDone) {
  for (const deadline = Date.now() + PATIENCE_MS; !(await isDone()); await sleep(25)) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${what}.`);
  }
}

function maildir(folder, log) {
  const taken = new Set();
  const unread = () => (existsSync(folder) ? readdirSync(folder) : []).filter((file) => !taken.has(file)).sort();
  return {
    /** Waits for `count` files that no earlier call returned, and gives all that there are as `{ from, to, raw, email }`. */
    async delivered(count = 1) {
      await until(`${count} delivered files`, () => unread().length >= count).catch((error) => {
        throw new Error(`${error.message} There are ${unread().length}.\n${log().slice(-3000)}`);
      });
      const files = unread();
      for (const file of files) taken.add(file);
      return Promise.all(files.map((file) => readDelivery(path.join(folder, file))));
    },
  };
}

/** `from` and `to` are the envelope, as the server noted it in the header. */
async function readDelivery(file) {
  const raw = readFileSync(file);
  const email = await PostalMime.parse(raw);
  const field = (...names) => email.headers.find(({ key }) => names.includes(key))?.value;
  const to = field('delivered-to', 'envelope-to');
  return { from: field('return-path').replace(/^<|>$/g, ''), to, raw, email };
}
