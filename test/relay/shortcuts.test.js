// The early envelope and BDAT save time, and must never cost a message on a server that mishandles them.
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { explainSocketError } from '../../src/smtp/socket-errors.js';
import { at, failureOf, startPair, until } from '../support/strict-server.js';
import { note } from '../mailer/emails.js';

const ONCE = { retry: { attempts: 1 } };
const names = (count) => Array.from({ length: count }, (_, i) => `m${i}`);
const sendAll = (mailer, count) => Promise.all(names(count).map((name) => mailer.send(note(name))));

/** Tells from the trace whether the last MAIL was written before the verdict on the message before it. */
function watchEarlyEnvelopes() {
  const seen = { count: 0, isEarly: false };
  let last;
  seen.trace = ({ line }) => {
    if (line.startsWith('MAIL')) seen.isEarly = last === '.';
    if (line.startsWith('MAIL') && seen.isEarly) seen.count++;
    last = line;
  };
  return seen;
}

describe('the early envelope', () => {
  test.each([
    ['220 mx.example.net ESMTP Postfix (Debian/GNU)', true],
    ['220 mx.example.net ESMTP Exim 4.96 Fri, 25 Dec 2026', true],
    ['220 mx.example.net ESMTP Sendmail 8.17.1', true],
    ['220 mx.example.net ESMTP Haraka/3.3 ready', false],
    ['220 Postfix.example.net ESMTP', false],
  ])('is used by default after %j: %s', async (greeting, isUsed) => {
    const seen = watchEarlyEnvelopes();
    const { mailer } = await startPair(
      { script: at('GREETING', greeting) },
      { pipelining: undefined, trace: seen.trace },
    );
    await sendAll(mailer, 6);
    expect(seen.count > 0).toBe(isUsed);
  });

  test.each(['503 Bad sequence of commands', '500 5.5.1 Unknown command', '451 No', 'hang', 'drop'])(
    'is dropped after %j, at no cost to any message',
    async (action) => {
      const seen = watchEarlyEnvelopes();
      const script = ({ verb }) => (verb === 'MAIL' && seen.isEarly ? action : undefined);
      const { server, mailer } = await startPair(
        { script },
        { ...ONCE, trace: seen.trace, timeouts: { commandMs: 1000 } },
      );
      const receipts = await sendAll(mailer, 10);
      expect([server.subjects, seen.count, server.connectionCount]).toEqual([names(10), 1, 2]);
      expect(receipts.map(({ attempts }) => attempts)).toEqual(Array(10).fill(1));
    },
  );

  test('is kept when the message is refused the plain way too', async () => {
    const seen = watchEarlyEnvelopes();
    const script = ({ verb, address }) => (verb === 'MAIL' && address.startsWith('bad') ? '550 No' : undefined);
    const { server, mailer } = await startPair({ script }, { ...ONCE, trace: seen.trace });
    const sends = names(8).map((name) =>
      mailer.send({ ...note(name), ...(name === 'm2' && { from: 'bad@example.com' }) }),
    );
    await Promise.allSettled(sends);
    expect([server.messages.length, seen.isEarly]).toEqual([7, true]);
  });
});

describe('BDAT', () => {
  const extensions = ['PIPELINING', 'CHUNKING'];

  test.each([true, 'eager'])('that is not understood gives way to DATA, with pipelining %s', async (pipelining) => {
    const script = ({ verb }) =>
      verb === 'END' && server.verbs.at(-1) === 'BDAT' ? '502 5.5.1 Command not implemented' : undefined;
    const { server, mailer } = await startPair({ extensions, script }, { ...ONCE, pipelining });
    for (const name of names(3)) await mailer.send(note(name));
    expect([server.subjects, server.verbs.filter((verb) => verb === 'BDAT').length]).toEqual([names(3), 1]);
  });

  test('is never used with chunking: false', async () => {
    const { server, mailer } = await startPair({ extensions }, { chunking: false });
    await mailer.send(note());
    expect(server.verbs).not.toContain('BDAT');
  });

  test('that is refused is followed by RSET, though a message is waiting', async () => {
    const { server, mailer } = await startPair({ extensions, script: at('END', '554 No', 1) }, { pipelining: true });
    await Promise.allSettled(names(2).map((name) => mailer.send(note(name))));
    expect(server.verbs.join(' ')).toBe('EHLO MAIL RCPT BDAT RSET MAIL RCPT BDAT');
  });
});

test.each(['452 4.5.3 Too many messages sent', '451 Later', '530 5.7.0 Log in again'])(
  'a connection that answers every further MAIL with %j is replaced',
  async (reply) => {
    const counts = {};
    const script = ({ verb, connection }) =>
      verb === 'MAIL' && (counts[connection] = (counts[connection] ?? 0) + 1) > 4 ? reply : undefined;
    const { server, mailer } = await startPair({ script }, { ...ONCE, pipelining: true, pool: { maxConnections: 3 } });
    await sendAll(mailer, 40);
    for (const name of names(10)) await mailer.send(note(name));
    expect(server.messages).toHaveLength(50);
  },
);

describe('a server that hangs up at the third error on a connection', () => {
  function startCounting() {
    const errors = {};
    const script = ({ verb, line, connection }) => {
      if (verb !== 'RCPT' || !line.includes('nobody')) return undefined;
      errors[connection] = (errors[connection] ?? 0) + 1;
      return errors[connection] < 3 ? '550 5.1.1 No such user' : '421 4.5.0 Too many errors, bye';
    };
    return script;
  }

  test.each([false, true, 'eager'])('gives each message its own verdict, with pipelining %j', async (pipelining) => {
    const { server, mailer } = await startPair({ script: startCounting() }, { ...ONCE, pipelining });
    const emails = names(24).map((name, n) => note(name, n % 2 ? { to: 'nobody@example.net' } : {}));
    const results = await Promise.allSettled(emails.map((email) => mailer.send(email)));
    const refused = { reason: { reply: { code: 550 }, scope: 'recipient', attempts: 1 } };
    expect(results).toMatchObject(emails.map((_, n) => (n % 2 ? refused : { value: { attempts: 1 } })));
    expect(server.messages).toHaveLength(12);
  });
});

test('empty lines between replies are skipped', async () => {
  const script = (step) => at('GREETING', '220 mx.example.com\r\n')(step) ?? at('STARTTLS', '220 Go\r\n')(step);
  const { server, mailer } = await startPair({ script });
  await mailer.send(note());
  expect(server.messages).toHaveLength(1);
});

test('a host that has worked and is then not found is tried again', async () => {
  const notFound = explainSocketError(Object.assign(new Error('gone'), { code: 'ENOTFOUND' }), 'dial', {
    host: 'mx.test',
    port: 25,
  });
  let dials = 0;
  const createSocket = async ({ host, port }) =>
    [1, 3].includes(++dials) ? Promise.reject(notFound) : connect(port, host);
  const { server, mailer } = await startPair({}, { createSocket });
  expect(await failureOf(mailer.send(note()))).toMatchObject({ retryable: false, attempts: 1 });
  await mailer.send(note());
  server.dropAll();
  await until(() => !mailer.isConnected);
  expect((await mailer.send(note())).attempts).toBe(2);
});

test('an attachment that is never read fails its message, and the next one goes', async () => {
  class HungBlob extends Blob {
    stream = () => new ReadableStream({ pull: () => new Promise(() => {}) });
    arrayBuffer = () => new Promise(() => {});
    slice = () => this;
  }
  const { server, mailer } = await startPair({}, { timeouts: { commandMs: 300 } });
  const attachments = [{ filename: 'old.eml', content: new HungBlob(['Subject: x\r\n\r\nx']) }];
  const [error] = await Promise.all([
    failureOf(mailer.send({ ...note('hung'), attachments })),
    mailer.send(note('next')),
  ]);
  expect([error.code, error.message, server.subjects]).toEqual([
    'FILE_UNREADABLE',
    expect.stringContaining('commandMs'),
    ['next'],
  ]);
});
