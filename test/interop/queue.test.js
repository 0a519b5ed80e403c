import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { Queue } from 'bullmq';
import PostalMime from 'postal-mime';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Attachment } from '../../src/index.js';
import { MailQueue } from '../../src/queue/index.js';
import { createCertificate } from '../../src/testing/certificate.js';
import { deferred } from '../../src/async/abort.js';
import { at, failureOf, until } from '../support/strict-server.js';
import { EMAIL, newsletter, readers, setUp } from './queue-kit.js';
import { freePorts } from './servers/private-server.js';

const SECRET = 'an unsubscribe secret of 32 or more characters';
const SIGNED = {
  listId: 'news.example.com',
  unsubscribe: { url: 'https://example.com/u?token={{ token }}', secret: SECRET },
};
const recipients = (server) => server.messages.map(({ to }) => to[0]).sort();
const addresses = (rows) => rows.map(({ email }) => email).sort();

function bullQueue(redis) {
  const jobs = new Queue('mail', { connection: { host: '127.0.0.1', port: redis.port }, prefix: 'postwire' });
  onTestFinished(() => jobs.close());
  return jobs;
}

describe('an email', () => {
  test('that one of its recipients fails names a fix that works in a queue', async () => {
    const script = ({ verb, address }) =>
      verb === 'RCPT' && address.startsWith('bob@') ? '550 5.1.1 No such user' : undefined;
    const { queue, startWorker, reaches } = await setUp({ script });
    await queue.enqueue({ ...EMAIL, cc: 'bob@example.net' }, { key: 'both' });
    await startWorker({ mailer: { allowPartial: true } });
    const { error } = await reaches('both', 'failed');
    expect(error.rejected).toMatchObject([{ address: 'bob@example.net' }]);
    expect(error.message).toMatch(
      /Nobody got the message\. .* an email for each: a queue sends to all recipients or none\.$/,
    );
  });

  test('is sent once however often its key is enqueued, even after its job is gone', async () => {
    const { server, queue, startWorker, reaches, noJobsLeft } = await setUp();
    const [first, second] = await Promise.all([1, 2].map(() => queue.enqueue(EMAIL, { key: 'order:1' })));
    expect([first.isNew, second]).toEqual([true, { ...first, isNew: false }]);
    await startWorker();
    expect(await reaches('order:1', 'sent')).toEqual({ id: 'order:1', status: 'sent', attempts: 1 });
    await noJobsLeft();
    expect(await queue.enqueue(EMAIL, { key: 'order:1', resendInDoubt: true, retryFailed: true })).toEqual(second);
    await noJobsLeft();
    expect(server.messages).toHaveLength(1);
    expect((await PostalMime.parse(server.messages[0].raw)).messageId).toBe(first.messageId);
    expect(await queue.outcomeOf('unknown')).toBeUndefined();
  });

  test('leaves only its outcome once it is sent, and nothing after keepMs', async () => {
    const { redis, queue, startWorker, reaches } = await setUp();
    const brief = new MailQueue(redis.url, { keepMs: 1 });
    onTestFinished(() => brief.close());
    await Promise.all([queue.enqueue(EMAIL, { key: 'kept' }), brief.enqueue(EMAIL, { key: 'brief' })]);
    await startWorker();
    await reaches('kept', 'sent');
    expect(await redis.call('HGET', 'postwire:mail:email:kept', 'content')).toBeNull();
    await until(async () => (await queue.outcomeOf('brief')) === undefined);
  });

  test('is refused under the key of another', async () => {
    const { queue } = await setUp();
    await queue.enqueue(EMAIL, { key: 'a' });
    await expect(queue.enqueue({ ...EMAIL, to: 'bob@example.net' }, { key: 'a' })).rejects.toMatchObject({
      code: 'INVALID_INPUT',
      message: expect.stringContaining('different email with the key "a"'),
    });
  });

  test('waits for its delay, and otherwise goes before a list', async () => {
    const { server, queue, startWorker, finished } = await setUp();
    await queue.enqueueNewsletter(newsletter(), readers(30));
    await queue.enqueue({ ...EMAIL, subject: 'Later' }, { key: 'later', delayMs: 40 * 86_400_000 });
    await queue.enqueue(EMAIL);
    await startWorker();
    await finished();
    expect(server.subjects.indexOf('Receipt')).toBeOneOf([0, 1, 2, 3, 4, 5]);
    expect(server.subjects).not.toContain('Later');
    expect((await queue.outcomeOf('later')).status).toBe('queued');
  });

  test('keeps its Message-ID and Date over retries, which only the queue makes', async () => {
    const tries = [];
    const script = ({ verb, message }) =>
      verb === 'END' ? (tries.push(message.raw), '451 4.3.0 Try later') : undefined;
    const { queue, startWorker, reaches, finished } = await setUp({ script });
    await queue.enqueue(EMAIL, { key: 'a' });
    await queue.enqueueNewsletter(newsletter(), readers(1));
    await startWorker({ retry: { attempts: 2, delayMs: 1100 } });
    expect(await reaches('a', 'failed')).toMatchObject({
      attempts: 2,
      error: { retryable: true, reply: { code: 451 } },
    });
    await finished();
    const stamps = (await Promise.all(tries.map((raw) => PostalMime.parse(raw)))).map((it) => it.messageId + it.date);
    expect([stamps.length, new Set(stamps).size]).toEqual([4, 2]);
  });

  test.each([
    ['RCPT', '550 5.1.1 No such user', 'RECIPIENTS_REJECTED'],
    ['END', '554 5.7.1 Looks like spam', 'MESSAGE_REJECTED'],
    ['END', '552 5.3.4 Message too large', 'MESSAGE_TOO_LARGE'],
  ])('fails at once on %s %s, and is tried again when asked', async (verb, reply, code) => {
    const { queue, startWorker, reaches } = await setUp({ script: at(verb, reply, 1) });
    await queue.enqueue(EMAIL, { key: 'a' });
    await startWorker();
    expect(await reaches('a', 'failed')).toMatchObject({ attempts: 1, error: { code } });
    expect((await queue.enqueue(EMAIL, { key: 'a', retryFailed: true })).isNew).toBe(true);
    await reaches('a', 'sent');
  });

  test('whose verdict is lost stays in doubt until a resend is asked for', async () => {
    const { server, queue, startWorker, reaches, noJobsLeft } = await setUp({ script: at('STORED', 'drop', 1) });
    await queue.enqueue(EMAIL, { key: 'a' });
    await startWorker();
    expect((await reaches('a', 'inDoubt')).error).toMatchObject({ maybeDelivered: true, inDoubt: [EMAIL.to] });
    await queue.enqueue(EMAIL, { key: 'a', retryFailed: true });
    await noJobsLeft();
    expect(server.messages).toHaveLength(1);
    await queue.enqueue(EMAIL, { key: 'a', resendInDoubt: true });
    await reaches('a', 'sent');
    expect(server.messages).toHaveLength(2);
  });
});

describe('a newsletter', () => {
  test('is stored once, without its secret, and needs no file on the worker', async () => {
    const { redis, server, queue, errors, startWorker, finished } = await setUp();
    const folder = mkdtempSync(path.join(tmpdir(), 'postwire-queue-'));
    writeFileSync(path.join(folder, 'terms.txt'), 'Terms. '.repeat(30_000));
    const march = newsletter({ ...SIGNED, attachments: [Attachment.fromFile(path.join(folder, 'terms.txt'))] });
    await queue.enqueueNewsletter(march, readers(20));
    rmSync(folder, { recursive: true });
    const stored = redis.appendOnlyFile();
    expect(stored).toContain('r19@example.net');
    expect(stored).not.toContain(SECRET);
    expect(stored.length).toBeLessThan(2 * 280_000);

    const withoutSecret = await startWorker();
    await until(() => errors.length > 0);
    expect(errors[0].message).toContain('unsubscribe secret');
    await withoutSecret.close();
    await startWorker({ unsubscribeSecret: SECRET });
    expect(await finished()).toMatchObject({ total: 20, sent: 20 });
    const { attachments, headers } = await PostalMime.parse(
      server.messages.find(({ to }) => to[0].startsWith('r7@')).raw,
    );
    expect(Buffer.from(attachments[0].content).toString().trim()).toBe('Terms. '.repeat(30_000).trim());
    const expected = (await newsletter(SIGNED).render(readers(8)[7])).listUnsubscribe.url;
    expect(headers.find(({ key }) => key === 'list-unsubscribe').value).toBe(`<${expected}>`);
  });

  test('waits for a worker with its secret, or to be enqueued with the secret that the workers have', async () => {
    const { redis, server, queue, errors, startWorker, finished } = await setUp();
    const secret = `another ${SECRET}`;
    const rotated = { ...SIGNED, unsubscribe: { ...SIGNED.unsubscribe, secret } };
    await queue.enqueueNewsletter(newsletter(SIGNED), readers(5));
    await expect(queue.enqueueNewsletter(newsletter({ ...rotated, text: 'Other' }), [])).rejects.toThrow('different');
    await startWorker({ unsubscribeSecret: secret });
    await until(() => errors.length + server.messages.length > 0);
    expect(server.messages).toEqual([]);
    expect(errors[0].message).toMatch(/unsubscribe secret is not the one .* "march"/);
    expect(await queue.progress('march')).toMatchObject({ queued: 5 });

    await queue.enqueueNewsletter(newsletter(rotated), []);
    expect(await finished()).toMatchObject({ total: 5, sent: 5 });
    expect(redis.appendOnlyFile()).not.toContain(SECRET);
  });

  test('is not fetched anew for each reader by a worker that cannot send it', async () => {
    const { redis, queue, startWorker } = await setUp();
    await queue.enqueueNewsletter(newsletter({ ...SIGNED, text: 'x'.repeat(1_000_000) }), readers(100));
    await startWorker({ retry: { delayMs: 600_000 } });
    const jobs = bullQueue(redis);
    await until(async () => (await jobs.getDelayedCount()) === 100);
    const [, bytes] = /total_net_output_bytes:(\d+)/.exec(await redis.call('INFO', 'stats'));
    expect(Number(bytes)).toBeLessThan(10_000_000);
  });

  test('counts each row once, and asks suppress at send time', async () => {
    const { server, queue, startWorker, finished, outcomes } = await setUp({
      script: ({ verb, address }) =>
        verb === 'RCPT' && address.startsWith('r1@') ? '550 5.1.1 No such user' : undefined,
    });
    const [skipped, told, asked] = [[], [], []];
    const rows = [...readers(3), { email: 'R0@example.net', n: 9 }, { email: 'nonsense', n: 9 }];
    const onSkipped = ({ status }) => skipped.push(status);
    expect(await queue.enqueueNewsletter(newsletter(), rows, { onSkipped })).toEqual({
      queued: 3,
      alreadyQueued: 0,
      failed: 1,
      duplicate: 1,
    });
    expect(skipped).toEqual(['duplicate', 'failed']);
    await startWorker({
      suppress: ({ key }, { id }) => (asked.push(id), key === 'r2@example.net'),
      onOutcome: ({ status }) => told.push(status),
    });
    expect(await finished()).toMatchObject({ total: 3, sent: 1, failed: 1, suppressed: 1 });
    expect(await outcomes()).toMatchObject([
      { address: 'r0@example.net', status: 'sent' },
      { address: 'r1@example.net', status: 'failed', error: { reply: { enhancedCode: '5.1.1' } } },
      { address: 'r2@example.net', status: 'suppressed' },
    ]);
    await until(() => told.length === 3);
    expect([told.toSorted((a, b) => a.localeCompare(b)), asked]).toEqual([
      ['failed', 'sent', 'suppressed'],
      Array(3).fill('march'),
    ]);
    expect(recipients(server)).toEqual(['r0@example.net']);
  });

  test('whose enqueue died halfway, or whose jobs were removed, is mended by the same call', async () => {
    const { redis, server, queue, startWorker, finished } = await setUp();
    async function* dying() {
      yield* readers(520);
      throw new Error('the database went away');
    }
    expect((await failureOf(queue.enqueueNewsletter(newsletter(), dying()))).message).toContain('database went away');
    await bullQueue(redis).drain();
    expect(await queue.enqueueNewsletter(newsletter(), readers(600))).toMatchObject({
      queued: 100,
      alreadyQueued: 500,
    });
    await startWorker({ mailer: { pool: { maxConnections: 4 } } });
    await finished();
    expect(recipients(server)).toEqual(addresses(readers(600)));
  });

  test('is refused under the id of another, but a misspelt field does not take the id', async () => {
    const { queue } = await setUp();
    await expect(queue.enqueueNewsletter(newsletter({ text: '{{ nmae }}' }), readers(2))).rejects.toThrow('nmae');
    expect(await queue.progress('march')).toBeUndefined();
    await queue.enqueueNewsletter(newsletter(), readers(2));
    await expect(queue.enqueueNewsletter(newsletter({ text: 'Changed' }), readers(3))).rejects.toThrow('another id');
    expect((await queue.progress('march')).total).toBe(2);
  });

  test('whose every row fails does not take the id', async () => {
    const { queue } = await setUp();
    const rows = [{ email: 'ann@example.net', n: 1, items: [{ title: 'Spade' }] }];
    const showing = (field) => newsletter({ text: `{% for item in items %}{{ item.${field} }}{% endfor %}` });
    expect(await queue.enqueueNewsletter(showing('titel'), rows)).toMatchObject({ queued: 0, failed: 1 });
    expect(await queue.progress('march')).toMatchObject({ total: 0 });
    expect(await queue.enqueueNewsletter(showing('title'), rows)).toMatchObject({ queued: 1, failed: 0 });
  });

  test('reaches a reader whose address and name are getters of a class', async () => {
    class User {
      n = 1;
      get email() {
        return 'ann@example.net';
      }
      get name() {
        return 'Ann';
      }
    }
    const { server, queue, startWorker, errors } = await setUp();
    await queue.enqueueNewsletter(newsletter(), [new User()]);
    await startWorker();
    await until(() => server.messages.length + errors.length > 0);
    expect(errors).toEqual([]);
    expect((await PostalMime.parse(server.messages[0].raw)).to).toEqual([{ name: 'Ann', address: 'ann@example.net' }]);
  });

  test('can be cancelled, and taken up again', async () => {
    const { server, queue, startWorker, finished } = await setUp();
    await queue.enqueueNewsletter(newsletter(), readers(5));
    await queue.cancelNewsletter('march');
    await startWorker();
    expect([(await finished()).failed, server.messages]).toEqual([5, []]);
    await queue.enqueueNewsletter(newsletter(), readers(5), { retryFailed: true });
    expect(await finished()).toMatchObject({ total: 5, sent: 5 });
    await expect(queue.cancelNewsletter('april')).rejects.toThrow('no record of the newsletter "april"');
  });

  test('expires only once it is finished', async () => {
    const { redis, queue, startWorker, finished } = await setUp({ queue: { keepMs: 3_600_000 } });
    const timeLeft = () => redis.call('PTTL', 'postwire:mail:newsletter:march');
    await queue.enqueueNewsletter(newsletter(), readers(2));
    expect(await timeLeft()).toBe(-1);
    const worker = await startWorker();
    await finished();
    await worker.close();
    expect(Math.ceil((await timeLeft()) / 600_000)).toBe(6);
    await queue.enqueueNewsletter(newsletter(), readers(3));
    expect(await timeLeft()).toBe(-1);
  });
});

describe('a failure that is not about the reader', () => {
  test.each([
    ['AUTH', '535 5.7.8 Bad credentials'],
    ['GREETING', 'drop'],
    ['MAIL', '550 5.4.5 Daily user sending quota exceeded'],
    ['END', '454 4.7.0 Throttling failure: Maximum sending rate exceeded'],
    ['RCPT', '554 5.7.1 Client host blocked using a blacklist'],
  ])('uses up no attempt: %s %s', async (verb, action) => {
    let isBroken = true;
    const script = (step) => (isBroken && step.verb === verb ? action : undefined);
    const { server, queue, errors, startWorker, finished, reaches } = await setUp({ script });
    await queue.enqueueNewsletter(newsletter(), readers(12));
    for (const key of 'abcd') await queue.enqueue(EMAIL, { key });
    let deferrals = 0;
    await startWorker({
      mailer: { auth: { user: 'user', password: 'secret' } },
      retry: { attempts: 1, delayMs: 10, maxDelayMs: 10 },
      onOutcome: () => deferrals++,
    });
    await until(() => deferrals >= 50);
    expect(await queue.progress('march')).toMatchObject({ pending: 12 });
    expect(errors).not.toEqual([]);
    isBroken = false;
    expect(await finished()).toMatchObject({ sent: 12 });
    for (const key of 'abcd') await reaches(key, 'sent');
    expect(server.messages).toHaveLength(16);
  });

  test.each(['554 5.7.1 Relay access denied', '550 5.7.1 Access denied', '451 4.3.0 Try later'])(
    'still ends for the one reader who alone gets %s',
    async (reply) => {
      const script = ({ verb, address }) => (verb === 'RCPT' && address.startsWith('r4@') ? reply : undefined);
      const { queue, startWorker, finished } = await setUp({ script });
      await queue.enqueueNewsletter(newsletter(), readers(5));
      await startWorker({ retry: { attempts: 3, delayMs: 10 } });
      expect(await finished()).toMatchObject({ sent: 4, failed: 1 });
    },
  );
});

describe('workers', () => {
  test('share one rate limit in every window, retries included', async () => {
    const times = [];
    const script = ({ verb, nth }) => {
      if (verb === 'MAIL') times.push(performance.now());
      return verb === 'END' && nth % 4 === 0 ? '451 4.3.0 Try later' : undefined;
    };
    const { queue, startWorker, finished } = await setUp({ script });
    const mailer = { rateLimit: { messages: 10, perMs: 400 }, pool: { maxConnections: 2 } };
    await Promise.all([1, 2, 3].map(() => startWorker({ mailer })));
    await queue.enqueueNewsletter(newsletter(), readers(40));
    expect(await finished()).toMatchObject({ sent: 40 });
    expect(times).toHaveLength(53);
    // The server shares this process, and may read a MAIL a little after it was written.
    expect(Math.min(...times.slice(10).map((time, i) => time - times[i]))).toBeGreaterThan(300);
  });

  test('give their jobs back while a long rate limit is spent', async () => {
    const { redis, server, queue, startWorker } = await setUp();
    await queue.enqueueNewsletter(newsletter(), readers(10));
    const mailer = { rateLimit: { messages: 3, perMs: 3_600_000 } };
    await Promise.all([1, 2].map(() => startWorker({ mailer })));
    await until(async () => server.messages.length >= 3 && (await redis.call('LLEN', 'postwire:mail:active')) === 0);
    expect(await queue.progress('march')).toMatchObject({ sent: 3, queued: 7 });
  });

  test('wait for the verdict that is owed when they close, and leave nobody in doubt', async () => {
    const verdict = deferred();
    const { redis, server, queue, startWorker, finished } = await setUp({ script: at('STORED', verdict.promise, 3) });
    await queue.enqueueNewsletter(newsletter(), readers(20));
    const worker = await startWorker();
    await until(() => server.messages.length === 3);
    const closing = worker.close();
    verdict.resolve();
    await closing;
    expect(await queue.progress('march')).toMatchObject({ sent: 3, sending: 0, pending: 17 });
    expect(await redis.call('LLEN', 'postwire:mail:active')).toBe(0);
    await startWorker();
    await finished();
    expect(recipients(server)).toEqual(addresses(readers(20)));
  });

  test('send what a queue of version 1 holds', async () => {
    const { redis, server, startWorker, reaches, finished } = await setUp();
    const { records, jobs } = JSON.parse(
      readFileSync(new URL('../queue/fixtures/queue-v1.json', import.meta.url), 'utf8'),
    );
    for (const [key, fields] of Object.entries(records))
      await redis.call('HSET', key, ...Object.entries(fields).flat());
    await bullQueue(redis).addBulk(jobs.map((data) => ({ name: data.kind, data })));
    await startWorker({ unsubscribeSecret: SECRET });
    await Promise.all([reaches('receipt-1', 'sent'), finished()]);
    expect(server.messages).toHaveLength(2);
  });

  test('leave a job or a record of a newer version in the queue', async () => {
    const { redis, server, queue, errors, startWorker, reaches } = await setUp();
    const jobs = bullQueue(redis);
    await jobs.add('email', { version: 2, anything: true });
    await queue.enqueue(EMAIL, { key: 'newer' });
    await redis.call('HSET', 'postwire:mail:email:newer', 'version', 2);
    await queue.enqueue(EMAIL, { key: 'current' });
    await startWorker({ retry: { delayMs: 600_000 } });
    await reaches('current', 'sent');
    await until(async () => (await jobs.getDelayedCount()) === 2);
    expect(errors[0].message).toContain('Upgrade postwire');
    expect(server.messages).toHaveLength(1);
  });
});

test('Redis is reached over TLS, and its certificate is verified', async () => {
  const folder = mkdtempSync(path.join(tmpdir(), 'postwire-queue-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const [{ key, cert }, [port], pem] = [createCertificate(), await freePorts(1), path.join(folder, 'redis.pem')];
  writeFileSync(pem, `${cert}\n${key}`);
  const settings = { 'tls-port': port, 'tls-cert-file': pem, 'tls-key-file': pem, 'tls-auth-clients': 'no' };
  const { queue, startWorker, reaches } = await setUp({ redis: settings });
  await expect(new MailQueue(`rediss://127.0.0.1:${port}`).enqueue(EMAIL)).rejects.toThrow('certificate');
  await startWorker({ url: { host: '127.0.0.1', port, tls: { ca: cert } } });
  await reaches((await queue.enqueue(EMAIL)).key, 'sent');
});
