import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Mailer, MailError } from '../../src/index.js';
import { toOutgoing } from '../../src/mailer/mailer.js';
import { at, failureOf, startPair, until } from '../support/strict-server.js';
import { note } from '../mailer/emails.js';

function submit(mailer, name, events, { beforeCommit, ...options } = {}) {
  const scheduler = Mailer.bulkSenderOf(mailer);
  const hooks = {
    async beforeCommit() {
      events.push(`claim ${name}`);
      await beforeCommit?.();
    },
    async afterVerdict({ outcome }) {
      await sleep(5);
      events.push(`${outcome} ${name}`);
    },
  };
  return scheduler.submit(toOutgoing(note(name), scheduler.settings), { hooks, ...options }).catch((error) => error);
}

test('each verdict is recorded before the next claim', async () => {
  const { mailer } = await startPair({
    script: (step) => at('END', '554 no', 2)(step) ?? at('STORED', 'drop', 2)(step),
  });
  const events = [];
  await Promise.all(['a', 'b', 'c', 'd'].map((name) => submit(mailer, name, events)));
  expect(events.join()).toBe('claim a,accepted a,claim b,refused b,claim c,inDoubt c,claim d,accepted d');
});

test.each([[['PIPELINING']], [['PIPELINING', 'CHUNKING']]])('a veto delivers nothing, with %j', async (extensions) => {
  const { server, mailer } = await startPair({ extensions });
  const events = [];
  const beforeCommit = () => Promise.reject(new MailError('INVALID_INPUT', 'claimed elsewhere'));
  const [vetoed] = await Promise.all([submit(mailer, 'a', events, { beforeCommit }), submit(mailer, 'b', events)]);
  expect(vetoed.message).toBe('claimed elsewhere');
  expect([server.subjects, events]).toEqual([['b'], ['claim a', 'claim b', 'accepted b']]);
});

test('a claim is withdrawn when the connection is lost or the work is stopped meanwhile', async () => {
  const { server, mailer } = await startPair();
  const [events, stopper] = [[], new AbortController()];
  const loseConnection = () => (server.dropAll(), until(() => !mailer.isConnected));
  const lost = await submit(mailer, 'a', events, { attempts: 1, beforeCommit: loseConnection });
  const stopped = await submit(mailer, 'b', events, { stop: stopper.signal, beforeCommit: () => stopper.abort() });
  expect([lost, stopped]).toMatchObject([
    { code: 'CONNECTION_LOST', maybeDelivered: false },
    { code: 'ABORTED', maybeDelivered: false },
  ]);
  expect([server.subjects, events]).toEqual([[], ['claim a', 'withdrawn a', 'claim b', 'withdrawn b']]);
});

test('a hard stop does not wait for a hook that hangs', async () => {
  const { mailer } = await startPair();
  const events = [];
  const result = submit(mailer, 'a', events, { beforeCommit: () => new Promise(() => {}) });
  await until(() => events.length === 1);
  await mailer.disconnect({ signal: AbortSignal.abort() });
  expect(await result).toMatchObject({ code: 'ABORTED', maybeDelivered: false });
  expect((await failureOf(mailer.send(note()))).code).toBe('CLOSED');
});

test.each([new Error('no'), new MailError('ABORTED', 'no')])(
  'a veto is final unless it is retryable (%#)',
  async (veto) => {
    const { mailer } = await startPair();
    const events = [];
    const error = await submit(mailer, 'a', events, { beforeCommit: () => Promise.reject(veto) });
    expect([error.code, events]).toEqual(['ABORTED', ['claim a']]);
  },
);

test('an abort after the verdict costs the next message nothing', async () => {
  const { server, mailer } = await startPair({}, { retry: { attempts: 1 } });
  const [scheduler, aborter] = [Mailer.bulkSenderOf(mailer), new AbortController()];
  const afterVerdict = async () => {
    await until(() => server.verbs.filter((verb) => verb === 'DATA').length === 2);
    await sleep(20);
    aborter.abort();
  };
  const options = { signal: aborter.signal, hooks: { beforeCommit() {}, afterVerdict } };
  await Promise.all([scheduler.submit(toOutgoing(note('a'), scheduler.settings), options), mailer.send(note('b'))]);
  expect(server.subjects).toEqual(['a', 'b']);
});
