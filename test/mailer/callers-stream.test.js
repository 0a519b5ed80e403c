import { expect, onTestFinished, test, vi } from 'vitest';
import { Mailer } from '../../src/index.js';
import { memoryStream } from '../support/memory-server.js';
import { failureOf } from '../support/strict-server.js';
import { note, notes, sendAll } from './emails.js';

function mailerOn(serverOptions, options) {
  const createSocket = async () => memoryStream(serverOptions);
  const defaults = { host: '127.0.0.1', security: 'none', from: 'shop@example.com', retry: { attempts: 1 } };
  const mailer = new Mailer({ ...defaults, createSocket, ...options });
  onTestFinished(() => mailer.disconnect({ signal: AbortSignal.abort() }));
  return mailer;
}

const throwingAt = (start) => ({
  onLine(line) {
    if (line.startsWith(start)) throw new Error('the tunnel is closed');
  },
});

test.each([
  ['buffers', undefined],
  ['strings', String],
  ['plain byte arrays', (text) => new TextEncoder().encode(text)],
])('a stream that answers at once in %s carries a queue', async (_, encode) => {
  const results = await sendAll(mailerOn({ encode }), notes(20));
  expect(results.map(({ accepted }) => accepted)).toEqual(Array(20).fill(['ann@example.net']));
});

test.each([
  ['MAIL', false],
  ['.', true],
])('a write that throws at %s is a lost connection', async (start, maybeDelivered) => {
  const error = await failureOf(mailerOn(throwingAt(start)).send(note()));
  expect(error).toMatchObject({ code: 'CONNECTION_LOST', maybeDelivered });
});

test('a write that throws at NOOP or QUIT only ends the connection', async () => {
  const idle = mailerOn(throwingAt('NOOP'), { keepAlive: { noopMs: 1 } });
  await idle.connect();
  await vi.waitUntil(() => !idle.isConnected, { timeout: 30_000 });
  const leaving = mailerOn(throwingAt('QUIT'));
  await leaving.connect();
  await leaving.disconnect();
  expect(leaving.isConnected).toBe(false);
});

test('a send settles at whichever instant after the handshake the server leaves', async () => {
  for (let delay = 0; delay < 30; delay++) {
    let dials = 0;
    const leave = async (stream) => {
      if (++dials > 5) return;
      for (let tick = 0; tick < delay; tick++) await Promise.resolve();
      stream.push('421 leaving\r\n');
    };
    const onLine = (line, stream) => line.startsWith('EHLO') && void leave(stream);
    await sendAll(mailerOn({ onLine }, { retry: { attempts: 1, delayMs: 0 } }), [note()]);
    expect(dials).toBe(1);
  }
});

test('the rate limit follows fake timers', async () => {
  let count = 0;
  const onLine = (line) => line === '.' && count++;
  const mailer = mailerOn({ onLine }, { rateLimit: { messages: 2, perMs: 60_000 } });
  await mailer.connect();
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const results = sendAll(mailer, notes(4));
  await vi.advanceTimersByTimeAsync(59_000);
  expect(count).toBe(2);
  await vi.advanceTimersByTimeAsync(1000);
  expect(count).toBe(4);
  await results;
});
