import { describe, expect, test } from 'vitest';
import { failureOf, startPair } from '../support/strict-server.js';
import { note, notes, readers, sendAll } from './emails.js';

const EIGHT_BIT = { text: { content: 'grün', encoding: '8bit' } };

test.each([
  ['8BITMIME', EIGHT_BIT, {}, ' BODY=8BITMIME'],
  ['SMTPUTF8', { to: 'jörg@example.net' }, {}, ' SMTPUTF8'],
  ['SMTPUTF8', { replyTo: 'jörg@example.net' }, {}, ' SMTPUTF8'],
  ['DSN', {}, { dsn: { return: 'headers', id: 'order 1+1=2' } }, ' RET=HDRS ENVID=order+201+2B1+3D2'],
  ['REQUIRETLS', {}, { requireTlsOnRelay: true }, ' REQUIRETLS'],
])('%s is declared when offered, and missed before MAIL when not', async (extension, fields, options, declared) => {
  const offering = await startPair({ security: 'tls', extensions: [extension] });
  await offering.mailer.send(note(1, fields), options);
  expect(offering.server.commands[1]).toBe(`MAIL FROM:<shop@example.com>${declared}`);

  const { server, mailer } = await startPair({ security: 'tls', extensions: ['PIPELINING'] });
  const results = await Promise.all([
    mailer.send(note(1)),
    failureOf(mailer.send(note(2, fields), options)),
    mailer.send(note(3)),
  ]);
  expect(results[1]).toMatchObject({
    code: 'UNSUPPORTED',
    retryable: false,
    message: expect.stringContaining(extension),
  });
  expect(server.verbs.join(' ')).toBe('EHLO MAIL RCPT DATA MAIL RCPT DATA');
});

test('REQUIRETLS is not used without TLS', async () => {
  const { mailer } = await startPair({ extensions: ['REQUIRETLS'] });
  expect((await failureOf(mailer.send(note(), { requireTlsOnRelay: true }))).code).toBe('UNSUPPORTED');
});

test('DSN names the events and the original recipient', async () => {
  const { server, mailer } = await startPair({ extensions: ['DSN'] });
  await mailer.send(note(1, { to: 'a+b@example.net' }), { dsn: { notify: ['success', 'failure'] } });
  await mailer.send(note(), { dsn: { notify: 'never' } });
  expect(server.commands.filter((line) => line.startsWith('RCPT'))).toEqual([
    'RCPT TO:<a+b@example.net> NOTIFY=SUCCESS,FAILURE ORCPT=rfc822;a+2Bb@example.net',
    'RCPT TO:<ann@example.net> NOTIFY=NEVER ORCPT=rfc822;ann@example.net',
  ]);
});

test('an international domain goes in A-labels, and quotes stay only where needed', async () => {
  const { server, mailer } = await startPair({ extensions: [] });
  await mailer.send(
    note(1, {
      from: 'shop@bücher.example',
      to: ['ann@bücher.example', '"a b"@example.net', '"o\'neil+x"@example.net'],
    }),
  );
  expect(server.messages).toMatchObject([
    {
      from: 'shop@xn--bcher-kva.example',
      to: ['ann@xn--bcher-kva.example', '"a b"@example.net', "o'neil+x@example.net"],
    },
  ]);
});

describe('SIZE', () => {
  const large = note(1, { attachments: [{ content: Buffer.alloc(3000) }] });

  test('is checked on the encoded size before MAIL', async () => {
    const { server, mailer } = await startPair({ extensions: ['SIZE 4000'] });
    expect(await failureOf(mailer.send(large))).toMatchObject({
      code: 'MESSAGE_TOO_LARGE',
      message: expect.stringContaining('4,000'),
    });
    expect(server.verbs).toEqual(['EHLO']);
  });

  test.each(['SIZE 0', 'SIZE'])('"%s" is no limit', async (line) => {
    const { server, mailer } = await startPair({ extensions: [line] });
    await mailer.send(large);
    expect(Number(server.messages[0].parameters.SIZE)).toBeGreaterThan(4000);
  });

  test('can be given for a server that does not say it', async () => {
    const { server, mailer } = await startPair({}, { limits: { maxMessageBytes: 4000 } });
    expect((await failureOf(mailer.send(large))).code).toBe('MESSAGE_TOO_LARGE');
    expect(server.connectionCount).toBe(0);
  });
});

describe('LIMITS', () => {
  const connectionsOf = (server) => server.messages.map(({ connection }) => connection);

  test('MAILMAX starts a new session in time', async () => {
    const { server, mailer } = await startPair({ extensions: ['PIPELINING', 'LIMITS MAILMAX=2'] });
    await sendAll(mailer, notes(5));
    expect(connectionsOf(server)).toEqual([1, 1, 2, 2, 3]);
  });

  test('RCPTMAX splits a message only with allowPartial', async () => {
    const { server, mailer } = await startPair({ extensions: ['PIPELINING', 'LIMITS RCPTMAX=2 OTHER=1'] });
    const email = note(1, { to: readers(5) });
    expect(await failureOf(mailer.send(email))).toMatchObject({
      code: 'LIMIT_EXCEEDED',
      message: expect.stringContaining('allowPartial'),
    });
    expect(server.verbs).toEqual(['EHLO']);
    await mailer.send(email, { allowPartial: true });
    expect(server.messages.map(({ to }) => to.length)).toEqual([2, 2, 1]);
  });

  test('RCPTDOMAINMAX counts over the session', async () => {
    const { server, mailer } = await startPair(
      { extensions: ['PIPELINING', 'LIMITS RCPTDOMAINMAX=1'] },
      { allowPartial: true },
    );
    await sendAll(
      mailer,
      ['a@one.example', 'b@ONE.example', 'c@two.example'].map((to) => note(1, { to })),
    );
    await mailer.send(note(1, { to: ['d@two.example', 'e@one.example', 'f@two.example'] }));
    expect(connectionsOf(server)).toEqual([1, 1, 2, 2, 3]);
    expect(server.messages[3].to).toEqual(['d@two.example', 'f@two.example']);
  });
});
