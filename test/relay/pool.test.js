import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { deferred } from '../../src/async/abort.js';
import { at, failureOf, startPair, until } from '../support/strict-server.js';
import { note, notes, sendAll } from '../mailer/emails.js';

/** A trace that keeps each line with its time. */
function timedTrace() {
  const entries = [];
  const timesOf = (start) => entries.filter(({ line }) => line.startsWith(start)).map(({ time }) => time);
  return { entries, timesOf, trace: (entry) => entries.push({ ...entry, time: performance.now() }) };
}

describe('the next envelope', () => {
  test('goes out behind the final dot, and its content only after the verdict', async () => {
    const { entries, trace } = timedTrace();
    const { mailer } = await startPair({}, { trace });
    await sendAll(mailer, notes(3));
    const flights = entries
      .map(({ direction, line }) => (direction === 'sent' ? `${line.split(' ')[0]} ` : '|'))
      .join('');
    expect(flights.replace(/\[\d+ /g, '').replace(/\|+/g, '| ')).toBe(
      '| EHLO | MAIL RCPT DATA | . MAIL RCPT DATA | . MAIL RCPT DATA | . | ',
    );
  });

  test('waits its turn with pipelining: false', async () => {
    const { entries, trace } = timedTrace();
    const { mailer } = await startPair({}, { trace, pipelining: false });
    await sendAll(mailer, notes(3));
    const directions = entries.filter(({ line }) => !line.startsWith('[')).map(({ direction }) => direction[0]);
    expect(directions.join('')).not.toContain('ss');
  });

  test('is sent again for free when the server closes after each message', async () => {
    const { server, mailer } = await startPair(
      { script: at('STORED', { reply: '250 ok', close: true }) },
      { retry: { attempts: 1 } },
    );
    await sendAll(mailer, notes(4));
    expect(server.subjects).toEqual(['0', '1', '2', '3']);
  });

  test('is sent again for free when a refused message leaves the server confused', async () => {
    const script = (step) => at('END', '554 no', 1)(step) ?? at('MAIL', '503 need RSET', 2)(step);
    const { mailer } = await startPair({ extensions: ['PIPELINING', 'CHUNKING'], script }, { retry: { attempts: 1 } });
    expect(await sendAll(mailer, notes(2))).toMatchObject([{ code: 'MESSAGE_REJECTED' }, { attempts: 1 }]);
  });
});

describe('the pool', () => {
  test('gives each message a connection of its own while it may', async () => {
    const all = deferred();
    const script = ({ verb, nth }) => (verb === 'STORED' ? (nth === 4 && all.resolve(), all.promise) : undefined);
    const { server, mailer } = await startPair({ script }, { pool: { maxConnections: 4 } });
    await sendAll(mailer, notes(4));
    await sendAll(mailer, notes(100));
    expect([server.messages.length, server.connectionCount]).toEqual([104, 4]);
  });

  test('keeps to its limits on connections and messages', async () => {
    const { server, mailer } = await startPair({}, { pool: { maxConnections: 2, maxMessages: 3 } });
    await sendAll(mailer, notes(30));
    const loads = server.messages.map(
      (one) => server.messages.filter(({ connection }) => connection === one.connection).length,
    );
    expect([server.messages.length, Math.max(...loads)]).toEqual([30, 3]);
    expect(server.peakOpenCount).toBeLessThanOrEqual(2);
  });

  test('has every slot back after more lost connections than slots', async () => {
    const script = ({ verb, nth }) => (verb === 'STORED' && nth <= 6 ? 'drop' : undefined);
    const { mailer } = await startPair({ script }, { pool: { maxConnections: 2 } });
    expect((await sendAll(mailer, notes(6))).map(({ maybeDelivered }) => maybeDelivered)).toEqual(Array(6).fill(true));
    expect((await mailer.send(note())).attempts).toBe(1);
  });

  test('makes do with the connections that the server allows', async () => {
    const script = ({ verb, connection }) => (verb === 'GREETING' && connection > 2 ? '421 4.7.0 too many' : undefined);
    const { server, mailer } = await startPair(
      { script },
      { pool: { maxConnections: 5 }, retry: { attempts: 1, delayMs: 600_000 } },
    );
    await sendAll(mailer, notes(200));
    expect([server.messages.length, server.connectionCount]).toEqual([200, 5]);
  });

  test('tries a wrong password once for all that is queued', async () => {
    const options = { auth: { user: 'ann', password: 'wrong' }, pool: { maxConnections: 5 } };
    const { server, mailer } = await startPair({ script: at('AUTH', '535 5.7.8 no') }, options);
    const errors = await sendAll(mailer, notes(50));
    expect(errors.map(({ code }) => code)).toEqual(Array(50).fill('AUTH_FAILED'));
    expect(new Set(errors.map(({ messageId }) => messageId)).size).toBe(50);
    expect(server.connectionCount).toBe(1);
  });

  test('tries a password that has been changed once', async () => {
    const script = ({ verb, nth }) => (verb === 'AUTH' && nth > 1 ? '535 5.7.8 no' : undefined);
    const options = { auth: { user: 'ann', password: 'old' }, pool: { maxConnections: 5 } };
    const { server, mailer } = await startPair({ script }, options);
    await mailer.send(note());
    server.dropAll();
    await until(() => !mailer.isConnected);
    await sendAll(mailer, notes(20));
    expect(server.connectionCount).toBe(2);
  });

  test('a wrong password also fails those that wait for a retry', async () => {
    const script = (step) => at('RCPT', '450 later')(step) ?? at('AUTH', '535 5.7.8 no', 2)(step);
    const options = { auth: { user: 'ann', password: 'old' }, retry: { delayMs: 600_000 } };
    const { server, mailer } = await startPair({ script }, options);
    const waiting = sendAll(mailer, notes(3));
    await until(() => server.verbs.filter((verb) => verb === 'RSET').length === 3);
    server.dropAll();
    await until(() => !mailer.isConnected);
    await failureOf(mailer.send(note()));
    expect((await waiting).map(({ code }) => code)).toEqual(Array(3).fill('AUTH_FAILED'));
  });
});

describe('retries', () => {
  test('are bounded against a server that drops every connection, however long the queue', async () => {
    const { server, mailer } = await startPair({ script: at('GREETING', 'drop') });
    expect(
      (await sendAll(mailer, notes(500))).filter(({ code, retryable }) => code === 'CONNECTION_LOST' && retryable),
    ).toHaveLength(500);
    expect(server.connectionCount).toBe(3);
  });

  test('wait longer each time, and send the same bytes', async () => {
    const [seen, { timesOf, trace }] = [[], timedTrace()];
    const script = ({ verb, message }) => (verb === 'END' && seen.push(message.raw) < 3 ? '451 later' : undefined);
    const { mailer } = await startPair({ script }, { trace, retry: { delayMs: 50 } });
    expect((await mailer.send(note(1, { html: '<p>Hi</p>' }))).attempts).toBe(3);
    expect(seen).toEqual([seen[0], seen[0], seen[0]]);
    const [first, second, third] = timesOf('MAIL');
    expect(second - first).toBeGreaterThan(45);
    expect(third - second).toBeGreaterThan(95);
  });

  test('do not hold up other messages', async () => {
    const { server, mailer } = await startPair(
      { script: at('RCPT', '450 greylisted', 1) },
      { retry: { delayMs: 600_000 } },
    );
    void failureOf(mailer.send(note('waits')));
    await mailer.send(note('passes'));
    expect(server.subjects).toEqual(['passes']);
  });

  test('that fall due together keep their order', async () => {
    const script = ({ verb, nth }) => (verb === 'RCPT' && nth <= 4 ? '450 later' : undefined);
    const options = { retry: { delayMs: 100, maxDelayMs: 100 }, rateLimit: { messages: 4, perMs: 300 } };
    const { server, mailer } = await startPair({ script }, options);
    await sendAll(mailer, notes(4));
    expect(server.subjects).toEqual(['0', '1', '2', '3']);
  });

  test('never follow a 5xx', async () => {
    const { server, mailer } = await startPair({ script: at('MAIL', '530 5.7.0 Authentication required') });
    expect(await failureOf(mailer.send(note()))).toMatchObject({
      code: 'SENDER_REJECTED',
      message: expect.stringContaining('auth'),
    });
    expect(server.verbs.filter((verb) => verb === 'MAIL')).toHaveLength(1);
  });
});

describe('pace', () => {
  test('the rate limit holds in every window, over all connections, retries included', async () => {
    const { timesOf, trace } = timedTrace();
    const script = ({ verb, nth }) => (verb === 'RCPT' && nth % 5 === 0 ? '450 later' : undefined);
    const options = {
      trace,
      pool: { maxConnections: 5 },
      rateLimit: { messages: 3, perMs: 60 },
      retry: { attempts: 9, delayMs: 0 },
    };
    const { server, mailer } = await startPair({ script }, options);
    await sendAll(mailer, notes(2));
    await sleep(50);
    await sendAll(mailer, notes(16));
    const times = timesOf('MAIL');
    expect([server.messages.length, times.length]).toEqual([18, 22]);
    expect(Math.min(...times.slice(3).map((time, index) => time - times[index]))).toBeGreaterThanOrEqual(60);
  });

  test.each(['421 4.3.0 busy', '432 4.3.2 too many connections', '454 4.7.0 throttled'])(
    '"%s" pauses the whole pool, which then recovers',
    async (reply) => {
      const { entries, timesOf, trace } = timedTrace();
      const script = (step) => at('END', reply, 20)(step) ?? at('STORED', sleep(2))(step);
      const { server, mailer } = await startPair(
        { script },
        { trace, pool: { maxConnections: 4 }, retry: { delayMs: 100 } },
      );
      await sendAll(mailer, notes(60));
      expect(server.messages).toHaveLength(60);
      // Replies that were read together with the refusal are dealt with before it.
      const refusedAt = timesOf(reply)[0];
      const later = timesOf('MAIL').filter((time) => time > refusedAt);
      expect(later.filter((time) => time < refusedAt + 100).length).toBeLessThan(4);
      await until(async () => {
        entries.length = 0;
        await sendAll(mailer, notes(20));
        return new Set(entries.map(({ connection }) => connection)).size === 4;
      });
    },
  );
});
