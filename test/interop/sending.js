import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { Mailer } from '../../src/index.js';

/** Keeps one server running for the enclosing suite. The object has its members once the tests run. */
export function useServer(start, options) {
  const server = {};
  beforeAll(async () => void Object.assign(server, await start(options)));
  afterAll(() => server.stop?.());
  return server;
}

/** A Mailer that does not retry, so that no fault hides, with its dialogue as `> sent` and `< received` lines. */
export function mailerFor(server, options) {
  const dialogue = [];
  const connections = new Set();
  const trace = ({ connection, direction, line }) => {
    connections.add(connection);
    dialogue.push(`${direction === 'sent' ? '>' : '<'} ${line}`);
  };
  const mailer = new Mailer({ ...server.options, from: 'shop@example.com', retry: { attempts: 1 }, trace, ...options });
  onTestFinished(() => mailer.disconnect());
  return { mailer, dialogue, connections };
}

/** Delivered files as sorted `from > to: subject` lines. */
export function summaryOf(deliveries) {
  return deliveries.map(({ from, to, email }) => `${from} > ${to}: ${email.subject}`).sort();
}

/** How many MAIL commands went right behind the content of the message before, without waiting for its reply. */
export function earlyEnvelopesIn(dialogue) {
  return dialogue.filter((line, at) => line.startsWith('> MAIL') && /^> (\.$|\[\d+ bytes)/.test(dialogue[at - 1]))
    .length;
}
