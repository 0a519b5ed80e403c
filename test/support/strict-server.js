import { once } from 'node:events';
import { createServer } from 'node:net';
import { TLSSocket } from 'node:tls';
import { expect, onTestFinished, vi } from 'vitest';
import { Mailer } from '../../src/index.js';
import { createCertificate } from '../../src/testing/certificate.js';
import { StrictDialogue } from './strict-dialogue.js';

export const USUAL_EXTENSIONS = [
  'PIPELINING',
  'SIZE 100000000',
  '8BITMIME',
  'SMTPUTF8',
  'ENHANCEDSTATUSCODES',
  'AUTH PLAIN LOGIN',
];

const sharedCertificate = createCertificate();

/**
 * An SMTP server that shares no code with the client, follows a script, and fails the test on any byte that is malformed or
 * out of turn. It closes when the test ends.
 *
 * `script(step)` is asked before each reply, and may be async. `step.verb` is a command's verb, or GREETING, RESPONSE (to a
 * 334), CONTENT (its first bytes have come; a reply then closes), END (all has come, and is not stored yet), STORED, or LONE_DOT. `step.nth` counts
 * that verb from 1 over all connections; `line`, `address`, `message`, `connection`, `encrypted` and `socket` say more.
 * It returns nothing for the usual reply, a reply, `{ reply, close: true }`, 'drop', 'reset', 'hang' or 'garbage'.
 */
export async function startStrictServer(options = {}) {
  const server = new StrictServer(options);
  await server.listen();
  onTestFinished(async () => {
    await server.close();
    expect(server.violations).toEqual([]);
  });
  return server;
}

/** A strict server and a Mailer for it, which retries without much delay. */
export async function startPair(serverOptions = {}, mailerOptions = {}) {
  const server = await startStrictServer(serverOptions);
  const mailer = new Mailer({ ...server.options, from: 'shop@example.com', retry: { delayMs: 1 }, ...mailerOptions });
  onTestFinished(() => mailer.disconnect({ signal: AbortSignal.abort() }));
  return { server, mailer };
}

/** A script that acts at the `nth` occurrence of a verb, or at all of them. */
export function at(verb, action, nth) {
  return (step) => (step.verb === verb && (nth === undefined || step.nth === nth) ? action : undefined);
}

/** The error of a promise that must reject. */
export function failureOf(promise) {
  return promise.then(
    (value) => expect.unreachable(`resolved to ${JSON.stringify(value)}`),
    (error) => error,
  );
}

export function until(isMet) {
  return vi.waitUntil(isMet, { timeout: 30_000, interval: 2 });
}

class StrictServer {
  messages = [];
  /** Every command line, in the order of arrival. */
  commands = [];
  violations = [];
  connectionCount = 0;
  peakOpenCount = 0;
  #counts = {};
  #open = new Map();
  #dialogues = [];
  #listener = createServer({ noDelay: true }, (socket) => this.#accept(socket));

  constructor({
    extensions = USUAL_EXTENSIONS,
    security = 'none',
    script = () => {},
    certificate = sharedCertificate,
    ...more
  }) {
    Object.assign(this, { extensions, security, script, certificate, ...more });
  }

  get options() {
    return {
      pipelining: 'eager',
      host: '127.0.0.1',
      port: this.port,
      security: this.security,
      tls: { ca: this.certificate.cert },
    };
  }

  get openCount() {
    return this.#open.size;
  }

  get verbs() {
    return this.commands.map((line) => line.split(' ')[0]);
  }

  get subjects() {
    return this.messages.map(({ subject }) => subject);
  }

  async listen() {
    await once(this.#listener.listen(0, '127.0.0.1'), 'listening');
    this.port = this.#listener.address().port;
  }

  decide(step) {
    return this.script({ ...step, nth: (this.#counts[step.verb] = (this.#counts[step.verb] ?? 0) + 1) });
  }

  rawSocketOf(connection) {
    return this.#open.get(connection) ?? { resetAndDestroy() {} };
  }

  /** Resolves when the clients have gone and all that they sent has been dealt with. */
  async settled() {
    await until(() => this.openCount === 0);
    await Promise.all(this.#dialogues);
  }

  dropAll() {
    for (const socket of this.#open.values()) socket.destroy();
  }

  async close() {
    this.dropAll();
    await new Promise((resolve) => this.#listener.close(resolve));
  }

  #accept(plain) {
    const id = ++this.connectionCount;
    this.#open.set(id, plain);
    this.peakOpenCount = Math.max(this.peakOpenCount, this.openCount);
    for (const event of ['end', 'close']) plain.on(event, () => this.#open.delete(id));
    plain.on('error', () => {});
    const socket = this.security === 'tls' ? new TLSSocket(plain, { isServer: true, ...this.certificate }) : plain;
    this.#dialogues.push(new StrictDialogue(this, socket, id).run());
  }
}
