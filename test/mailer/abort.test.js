import { getEventListeners } from 'node:events';
import { expect, test } from 'vitest';
import { deferred } from '../../src/async/abort.js';
import { at, failureOf, startPair, until, USUAL_EXTENSIONS } from '../support/strict-server.js';
import { note, notes, sendAll } from './emails.js';

test('a signal that is already aborted sends nothing', async () => {
  const { server, mailer } = await startPair();
  const signal = AbortSignal.abort('enough');
  expect(await failureOf(mailer.send(note(), { signal }))).toMatchObject({ code: 'ABORTED', cause: 'enough' });
  expect(await failureOf(mailer.connect({ signal }))).toMatchObject({ code: 'ABORTED' });
  expect(server.connectionCount).toBe(0);
});

test.each(['GREETING', 'EHLO', 'STARTTLS', 'AUTH', 'MAIL', 'RCPT', 'DATA', 'STORED'])(
  'an abort at %s is true to what was stored, and the next message goes out',
  async (verb) => {
    const controller = new AbortController();
    const script = (step) => (step.verb === verb && step.nth === 1 ? (controller.abort(), 'hang') : undefined);
    const { server, mailer } = await startPair(
      { security: 'starttls', script },
      { auth: { user: 'ann', password: 'secret' } },
    );
    const error = await failureOf(mailer.send(note('aborted'), { signal: controller.signal }));
    expect(error).toMatchObject({ code: 'ABORTED', maybeDelivered: verb === 'STORED' });
    await mailer.send(note('next'));
    expect(server.subjects).toEqual(verb === 'STORED' ? ['aborted', 'next'] : ['next']);
  },
);

test.each([[USUAL_EXTENSIONS], [['PIPELINING', 'CHUNKING']]])(
  'an aborted follower fails at once, and the message before it gets its verdict',
  async (extensions) => {
    const verdict = deferred();
    const { server, mailer } = await startPair({ extensions, script: at('STORED', verdict.promise, 1) });
    const controller = new AbortController();
    const [first, second, third] = [
      mailer.send(note(1)),
      failureOf(mailer.send(note(2), { signal: controller.signal })),
      mailer.send(note(3)),
    ];
    await until(() => server.messages.length === 1);
    controller.abort();
    expect(await second).toMatchObject({ code: 'ABORTED', maybeDelivered: false });
    verdict.resolve();
    expect(await Promise.all([first, third])).toMatchObject([{ attempts: 1 }, { attempts: 1 }]);
    expect(server.subjects).toEqual(['1', '3']);
  },
);

test.each([
  ['in the queue', { script: at('STORED', 'hang') }, { pipelining: false }],
  ['for the rate limit', {}, { rateLimit: { messages: 1, perMs: 600_000 } }],
  ['for a retry', { script: at('RCPT', '450 later', 2) }, { retry: { delayMs: 600_000 } }],
])('an abort ends the wait %s', async (_, serverOptions, options) => {
  const { server, mailer } = await startPair(serverOptions, options);
  mailer.send(note(1)).catch(() => {});
  await until(() => server.messages.length === 1);
  const error = await failureOf(mailer.send(note(2), { signal: AbortSignal.timeout(100) }));
  expect(error).toMatchObject({ code: 'ABORTED', maybeDelivered: false });
  expect(server.subjects).toEqual(['1']);
});

test('many sends share one listener on a signal, and leave none', async () => {
  const { mailer } = await startPair();
  const { signal } = new AbortController();
  const sending = sendAll(mailer, notes(50), { signal });
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  await sending;
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

test('an abort from the trace of the acceptance comes too late to matter', async () => {
  const aborter = new AbortController();
  const trace = ({ line }) => line.endsWith('queued') && aborter.abort();
  const { server, mailer } = await startPair({}, { trace, retry: { attempts: 1 } });
  await Promise.all([mailer.send(note('a'), { signal: aborter.signal }), mailer.send(note('b'))]);
  expect(server.subjects).toEqual(['a', 'b']);
});
