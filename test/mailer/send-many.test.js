import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { at, startPair, until } from '../support/strict-server.js';
import { note, notes } from './emails.js';

async function collect(results, onEach) {
  const seen = [];
  try {
    for await (const result of results) {
      seen.push(result);
      if ((await onEach?.(seen.length)) === 'break') break;
    }
  } catch (error) {
    return { seen, error };
  }
  return { seen };
}

function endless() {
  const source = {
    read: 0,
    isClosed: false,
    *[Symbol.iterator]() {
      try {
        while (source.read < 100_000) yield note(source.read++);
      } finally {
        source.isClosed = true;
      }
    },
  };
  return source;
}

const sentOf = (seen) => seen.filter(({ ok }) => ok).map(({ email }) => email.subject);

test('yields one result for each email, the bad and the refused among them', async () => {
  const { mailer } = await startPair({
    script: ({ address }) => (address === 'gone@example.net' ? '550 no' : undefined),
  });
  const emails = [note(0), note(1, { to: 'not an address' }), note(2, { to: 'gone@example.net' }), null, note(4)];
  const { seen } = await collect(mailer.sendMany(emails));
  const outcomes = seen.toSorted((a, b) => a.index - b.index).map(({ ok, error }) => ok || error.code);
  expect(outcomes).toEqual([true, 'INVALID_MESSAGE', 'RECIPIENTS_REJECTED', 'INVALID_MESSAGE', true]);
  expect(seen.every(({ index, email }) => email === emails[index])).toBe(true);
});

test('reads only a little ahead, so a plain send does not wait for the list', async () => {
  const { server, mailer } = await startPair();
  const source = endless();
  let urgent;
  const { error } = await collect(mailer.sendMany(source), (count) => {
    if (count === 10) urgent = mailer.send(note('urgent'));
    expect(source.read - count).toBeLessThan(20);
    return count === 60 ? 'break' : undefined;
  });
  expect(error).toBeUndefined();
  await expect(urgent).resolves.toBeDefined();
  expect(server.subjects.indexOf('urgent')).toBeLessThan(30);
  expect([source.isClosed, server.messages.length > 60]).toEqual([true, true]);
});

test('an abort waits for the verdicts that are owed and leaves nobody in doubt', async () => {
  const controller = new AbortController();
  const script = ({ verb, nth }) => (verb === 'STORED' && nth === 20 ? (controller.abort(), sleep(20)) : undefined);
  const { server, mailer } = await startPair({ script }, { pool: { maxConnections: 3 } });
  const source = endless();
  const { seen, error } = await collect(mailer.sendMany(source, { signal: controller.signal }));
  expect(error.code).toBe('ABORTED');
  expect(seen).toHaveLength(source.read);
  expect(new Set(sentOf(seen))).toEqual(new Set(server.subjects));
  expect(seen.filter((result) => result.error?.maybeDelivered)).toEqual([]);
});

test('a failing source yields all that were started and then throws', async () => {
  const { mailer } = await startPair();
  const cause = new Error('database gone');
  async function* source() {
    yield* notes(3);
    throw cause;
  }
  const { seen, error } = await collect(mailer.sendMany(source()));
  expect([sentOf(seen), error.cause]).toEqual([['0', '1', '2'], cause]);
});

test('yields results while the source is slow', async () => {
  const { mailer } = await startPair();
  let count = 0;
  async function* source() {
    yield note(0);
    await until(() => count === 1);
    yield note(1);
  }
  expect(sentOf((await collect(mailer.sendMany(source()), (n) => (count = n))).seen)).toEqual(['0', '1']);
});

test('tries a wrong password once, however long the source', async () => {
  const { server, mailer } = await startPair(
    { script: at('AUTH', '535 no', 1) },
    { auth: { user: 'ann', password: 'wrong' } },
  );
  const { seen } = await collect(mailer.sendMany(notes(100)));
  expect(seen.map(({ error }) => error.code)).toEqual(Array(100).fill('AUTH_FAILED'));
  expect(server.connectionCount).toBe(1);
  expect(sentOf((await collect(mailer.sendMany(notes(2)))).seen)).toEqual(['0', '1']);
});

test('messages that wait for a retry do not stall the rest', async () => {
  const script = ({ verb, nth }) => (verb === 'RCPT' && nth % 2 === 0 ? '450 greylisted' : undefined);
  const { mailer } = await startPair({ script }, { retry: { delayMs: 600_000 } });
  const { seen } = await collect(mailer.sendMany(notes(100)), (count) => (count === 50 ? 'break' : undefined));
  expect(sentOf(seen)).toHaveLength(50);
});

test('ends with CLOSED when the Mailer is disconnected under it', async () => {
  const { server, mailer } = await startPair();
  const { seen, error } = await collect(mailer.sendMany(endless()), (count) =>
    count === 5 ? mailer.disconnect() : undefined,
  );
  expect([error.code, sentOf(seen)]).toEqual(['CLOSED', server.subjects]);
});

test('a source of which nothing can be sent still lets timers run', async () => {
  const { mailer } = await startPair();
  let [count, hasTimerRun] = [0, false];
  setTimeout(() => (hasTimerRun = true));
  for await (const { ok } of mailer.sendMany(Array(20_000).fill({ to: 'nobody' }))) {
    if (ok || hasTimerRun) break;
    count++;
  }
  expect(count).toBeLessThan(20_000);
});
