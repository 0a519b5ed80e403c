import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { createInterface } from 'node:readline';
import tls from 'node:tls';
import { afterEach, beforeEach, expect, it, onTestFinished, vi } from 'vitest';
import { openInbox } from '../inbox/inbox-kit.js';

let TestServer;

// Nobody advances this clock. It is faked before the import, as a set-up file would do it.
beforeEach(async () => {
  vi.useFakeTimers();
  vi.resetModules();
  ({ TestServer } = await import('../../src/testing/index.js'));
});
afterEach(() => void vi.useRealTimers());

async function start(options) {
  const server = await TestServer.start(options);
  onTestFinished(() => server.close());
  return server;
}

/** Gives a function that writes some text, and resolves to the codes of the next `count` replies. */
function talkOver(socket) {
  const lines = createInterface({ input: socket })
    .on('error', () => {})
    [Symbol.asyncIterator]();
  return async (text, count = 1) => {
    socket.write(text);
    const codes = [];
    while (codes.length < count) codes.push(...(/^\d+(?= )/.exec((await lines.next()).value) ?? []));
    return codes.map(Number);
  };
}

it.each(['none', 'starttls', 'tls'])('takes mail with security %s', async (security) => {
  const server = await start({ security });
  const target = { host: '127.0.0.1', port: server.options.port, ca: server.ca };
  const socket = (security === 'tls' ? tls : net).connect(target);
  let say = talkOver(socket);
  expect(await say('')).toEqual([220]);
  if (security === 'starttls') {
    expect(await say('EHLO a.example\r\nSTARTTLS\r\n', 2)).toEqual([250, 220]);
    say = talkOver(tls.connect({ ...target, socket }));
  }
  // smtp-server yields after an unknown command, after a hundred commands, and at each line that starts with a dot.
  expect(await say('WHAT\r\nEHLO a.example\r\n', 2)).toEqual([500, 250]);
  const envelope = `MAIL FROM:<a@example.com>\r\n${'RCPT TO:<b@example.net>\r\n'.repeat(150)}DATA\r\n`;
  const text = `.${'x'.repeat(200)}\n`.repeat(1000);
  const content = `Subject: Dots\r\n\r\n${text.replaceAll('.', '..').replaceAll('\n', '\r\n')}.\r\n`;
  expect((await say(envelope, 152)).at(-1)).toBe(354);
  expect((await say(content + envelope, 153)).at(-1)).toBe(354);
  expect(await say(content)).toEqual([250]);
  expect([(await server.next()).email.text, (await server.next()).email.text]).toEqual([text, text]);
  expect(globalThis.setImmediate).toHaveProperty('clock');
});

it('times out next() in real time, whatever the faked clock does', async () => {
  const server = await start();
  await expect(server.next({ timeoutMs: 5 })).rejects.toMatchObject({ code: 'TIMEOUT' });
  const waiting = server.next({ timeoutMs: 60_000 });
  vi.advanceTimersByTime(120_000);
  server.reset();
  await expect(waiting).rejects.toMatchObject({ code: 'ABORTED' });
});

it('closes though a client keeps its side open', async () => {
  const server = await start();
  const socket = net.connect({ host: '127.0.0.1', port: server.options.port, allowHalfOpen: true });
  onTestFinished(() => void socket.destroy());
  await once(socket, 'data');
  await expect(server.close()).resolves.toBeUndefined();
});

it.each([1970, 2001, 2099, 9000])('has a valid certificate in %i', async (year) => {
  vi.setSystemTime(Date.UTC(year, 5));
  const server = await start({ security: 'tls' });
  const socket = tls.connect({ host: '127.0.0.1', port: server.options.port, ca: server.ca });
  expect(await talkOver(socket)('')).toEqual([220]);
  const { validFrom, validTo } = new X509Certificate(server.ca);
  expect([Date.parse(validFrom) < Date.now(), Date.now() < Date.parse(validTo)]).toEqual([true, true]);
});

it('reaches an inbox', async () => {
  const inbox = await TestServer.connect((await openInbox()).webUrl);
  await expect(inbox.next({ timeoutMs: 5 })).rejects.toMatchObject({ code: 'TIMEOUT' });
});
