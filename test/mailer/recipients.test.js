import { describe, expect, test } from 'vitest';
import { at, failureOf, startPair, until, USUAL_EXTENSIONS } from '../support/strict-server.js';
import { note, readers } from './emails.js';
import { expectTruthful } from './truthful.js';

const [A, B, C] = ['a@example.net', 'b@example.net', 'c@example.net'];
const refusing =
  (replies) =>
  ({ verb, address }) =>
    verb === 'RCPT' ? replies[address] : undefined;
const takingOnly =
  (limit, reply) =>
  ({ verb, accepted }) =>
    verb === 'RCPT' && accepted >= limit ? reply : undefined;

describe.each([
  ['with', USUAL_EXTENSIONS],
  ['without', []],
])('%s PIPELINING', (_, extensions) => {
  test('one refused recipient keeps the message from all, and the connection goes on', async () => {
    const { server, mailer } = await startPair({ extensions, script: refusing({ [B]: '550 5.1.1 unknown' }) });
    const error = await failureOf(mailer.send(note(1, { to: [A, B, C] })));
    expect(error).toMatchObject({
      code: 'RECIPIENTS_REJECTED',
      retryable: false,
      messageId: expect.stringMatching(/^<.+>$/),
    });
    expect(error.rejected).toEqual([
      { address: B, reply: { code: 550, enhancedCode: '5.1.1', text: 'unknown' }, retryable: false },
    ]);
    expect(error.message).toMatch(/b@example.net.*allowPartial/);
    await mailer.send(note(2));
    expect(server.verbs.join(' ')).toBe('EHLO MAIL RCPT RCPT RCPT RSET MAIL RCPT DATA');
  });

  test('with allowPartial the others get it, and a deferred one gets the same bytes later', async () => {
    const script = ({ verb, address, nth }) =>
      verb !== 'RCPT' ? undefined : address === B ? '550 no' : nth === 3 ? '450 later' : undefined;
    const { server, mailer } = await startPair({ extensions, script }, { allowPartial: true });
    const receipt = await mailer.send(note(1, { to: [A, B, C] }));
    expect(receipt).toMatchObject({ accepted: [A, C], rejected: [{ address: B }], inDoubt: [], attempts: 2 });
    expect(server.messages.map(({ to }) => to)).toEqual([[A], [C]]);
    expect(server.messages[1].raw).toEqual(server.messages[0].raw);
  });

  test.each(['452 4.5.3 Too many recipients', '552 Too many recipients', '452 no more'])(
    'after "%s" the rest follow in new transactions',
    async (reply) => {
      const { server, mailer } = await startPair(
        { extensions, script: takingOnly(50, reply) },
        { retry: { attempts: 1 } },
      );
      const email = note(1, { to: readers(120) });
      const error = await failureOf(mailer.send(email));
      expect(error).toMatchObject({
        code: 'RECIPIENTS_REJECTED',
        retryable: false,
        message: expect.stringContaining('allowPartial'),
      });
      expect(await mailer.send(email, { allowPartial: true })).toMatchObject({
        accepted: email.to,
        rejected: [],
        attempts: 1,
      });
      expect(server.messages.map(({ to }) => to.length)).toEqual([50, 50, 20]);
    },
  );

  test('rounds stop when nobody is accepted', async () => {
    const script = ({ verb, nth }) => (verb === 'RCPT' && nth > 2 ? '552 5.5.3 Too many recipients' : undefined);
    const { mailer } = await startPair({ extensions, script }, { allowPartial: true });
    const receipt = await mailer.send(note(1, { to: readers(4) }));
    expect(receipt).toMatchObject({
      accepted: readers(2),
      rejected: [{ retryable: true }, { retryable: true }],
      attempts: 3,
    });
  });

  test('a refused DATA is reset before the next message', async () => {
    const { server, mailer } = await startPair({ extensions, script: at('DATA', '554 no', 1) });
    expect((await failureOf(mailer.send(note()))).code).toBe('MESSAGE_REJECTED');
    await mailer.send(note());
    expect(server.verbs.join(' ')).toBe('EHLO MAIL RCPT DATA RSET MAIL RCPT DATA');
  });

  test('reports the refusal, not the hang-up that follows it', async () => {
    const { mailer } = await startPair({ extensions, script: at('RCPT', { reply: '550 go away', close: true }) });
    expect(await failureOf(mailer.send(note(1, { to: [A, B] })))).toMatchObject({
      reply: { code: 550 },
      retryable: false,
    });
  });
});

test('a 354 with nobody accepted gets a lone dot', async () => {
  const script = ({ verb, nth }) => (nth === 1 ? { RCPT: '550 no', DATA: '354 go' }[verb] : undefined);
  const { server, mailer } = await startPair({ script });
  await Promise.all([failureOf(mailer.send(note(1))), mailer.send(note(2))]);
  expect(server.verbs.join(' ')).toBe('EHLO MAIL RCPT DATA . RSET MAIL RCPT DATA');
});

test('nothing is delivered when MAIL is refused but the recipient and DATA are not', async () => {
  const { server, mailer } = await startPair({
    script: ({ verb }) => ({ MAIL: '503 sender already given', RCPT: '250 ok' })[verb],
  });
  expect(await failureOf(mailer.send(note()))).toMatchObject({ code: 'SENDER_REJECTED', reply: { code: 503 } });
  await server.settled();
  expect(server.messages).toEqual([]);
});

test('with allowPartial and nobody accepted, the error lists everyone', async () => {
  const { mailer } = await startPair({ script: refusing({ [A]: '550 no', [B]: '450 later' }) }, { allowPartial: true });
  const error = await failureOf(mailer.send(note(1, { to: [A, B] })));
  expect(error).toMatchObject({
    retryable: true,
    reply: { code: 450 },
    rejected: [
      { address: A, retryable: false },
      { address: B, retryable: true },
    ],
  });
});

test('a later round that is lost leaves only its recipients in doubt', async () => {
  const script = (step) => takingOnly(1, '452 4.5.3 enough')(step) ?? at('STORED', 'drop', 2)(step);
  const { server, mailer } = await startPair({ script }, { allowPartial: true });
  const email = note(1, { to: [A, B, C] });
  const receipt = await mailer.send(email);
  expect(receipt).toMatchObject({ accepted: [A, C], inDoubt: [B], rejected: [] });
  expectTruthful(server, email, receipt);
});

test('an abort between rounds resolves, since somebody has the message', async () => {
  const { server, mailer } = await startPair(
    { script: refusing({ [B]: '450 later' }) },
    { retry: { delayMs: 600_000 } },
  );
  const controller = new AbortController();
  const sending = mailer.send(note(1, { to: [A, B] }), { allowPartial: true, signal: controller.signal });
  await until(() => server.messages.length === 1);
  await mailer.send(note(2));
  controller.abort();
  expect(await sending).toMatchObject({
    accepted: [A],
    rejected: [{ address: B, reply: { code: 450 }, retryable: true }],
  });
});

test('the envelope has Bcc, each mailbox once, and the return path', async () => {
  const { server, mailer } = await startPair();
  await mailer.send(note(1, { to: [A, 'a@EXAMPLE.net'], cc: `Ann <${A}>`, bcc: B, returnPath: 'bounce@example.com' }));
  await mailer.send(note(2), { envelope: { from: null, to: [C] } });
  expect(server.messages).toMatchObject([
    { from: 'bounce@example.com', to: [A, B] },
    { from: '', to: [C] },
  ]);
  expect(server.messages[0].raw.toString()).not.toContain(B);
});

test('a message for nobody, or for too many, fails before connecting', async () => {
  const { server, mailer } = await startPair({}, { limits: { maxRecipients: 2 } });
  expect(await failureOf(mailer.send(note(1, { to: [] })))).toMatchObject({ code: 'INVALID_MESSAGE' });
  expect(await failureOf(mailer.send(note(1, { to: [A, B, C] })))).toMatchObject({
    code: 'LIMIT_EXCEEDED',
    message: expect.stringContaining('allowPartial'),
  });
  expect(await failureOf(mailer.send(note(), { allowPartial: true, envelope: { to: readers(50_001) } }))).toMatchObject(
    { code: 'LIMIT_EXCEEDED' },
  );
  expect(server.connectionCount).toBe(0);
  await mailer.send(note(1, { to: [A, B, C] }), { allowPartial: true });
  expect(server.messages.map(({ to }) => to)).toEqual([[A, B], [C]]);
});

test('thousands of recipients go in one transaction', async () => {
  const { server, mailer } = await startPair();
  await mailer.send(note(1, { to: [], bcc: readers(3050) }));
  expect(server.messages.map(({ to }) => to)).toEqual([readers(3050)]);
});

test.each([
  ['452 try later', true],
  ['552 not for this user', false],
])('"%s" for the second of three is about that recipient, not about their number', async (reply, retryable) => {
  const script = ({ verb, address }) => (verb === 'RCPT' && address === 'r1@example.net' ? reply : undefined);
  const { mailer } = await startPair({ script });
  const error = await failureOf(mailer.send(note(1, { to: readers(3) })));
  expect(error).toMatchObject({ retryable, rejected: [{ address: 'r1@example.net', retryable }] });
  expect(error.message).not.toContain('at once');
});

test('rounds grow again when the server takes more', async () => {
  const script = ({ verb, nth }) => (verb === 'RCPT' && nth > 5 && nth <= 100 ? '452 4.5.3 enough' : undefined);
  const { server, mailer } = await startPair({ script }, { allowPartial: true });
  expect((await mailer.send(note(1, { to: readers(700) }))).accepted).toEqual(readers(700));
  expect(server.messages.map(({ to }) => to.length)).toEqual([5, 100, 200, 395]);
});
