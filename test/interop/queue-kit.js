import { onTestFinished } from 'vitest';
import { Mailer } from '../../src/index.js';
import { Newsletter } from '../../src/newsletter/index.js';
import { MailQueue, QueueWorker } from '../../src/queue/index.js';
import { startStrictServer, until } from '../support/strict-server.js';
import { startRedis } from './servers/redis.js';

export const EMAIL = { from: 'shop@example.com', to: 'ann@example.net', subject: 'Receipt', text: 'Thanks!' };

export const readers = (count) => Array.from({ length: count }, (_, i) => ({ email: `r${i}@example.net`, n: i }));

export function newsletter(changes = {}) {
  const init = { id: 'march', from: 'news@example.com', subject: 'No. {{ n }}', text: 'Hello', unsubscribe: false };
  return new Newsletter({ ...init, ...changes });
}

/** A Redis, a queue on it, and a strict SMTP server that follows `script`. All end with the test. */
export async function setUp({ script, redis: redisSettings, queue: queueOptions } = {}) {
  const redis = await startRedis(redisSettings);
  onTestFinished(() => redis.stop());
  const server = await startStrictServer({ script });
  const queue = new MailQueue(redis.url, queueOptions);
  onTestFinished(() => queue.close());
  const errors = [];

  async function startWorker({ mailer: mailerOptions, url = redis.url, ...options } = {}) {
    const mailer = new Mailer({ ...server.options, retry: { delayMs: 1, maxDelayMs: 10 }, ...mailerOptions });
    const defaults = { retry: { delayMs: 10, maxDelayMs: 100 }, onError: (error) => errors.push(error) };
    const worker = await QueueWorker.start(mailer, url, { ...defaults, ...options });
    onTestFinished(async () => {
      await worker.close({ signal: AbortSignal.abort() }).catch(() => {});
      await mailer.disconnect({ signal: AbortSignal.abort() });
    });
    return worker;
  }

  const finished = (id = 'march') =>
    until(async () => {
      const progress = await queue.progress(id);
      return progress.pending === 0 && progress;
    });
  const reaches = (key, status) =>
    until(async () => {
      const outcome = await queue.outcomeOf(key);
      return outcome.status === status && outcome;
    });
  async function outcomes(id = 'march') {
    const all = [];
    for await (const outcome of queue.outcomes(id)) all.push(outcome);
    return all.sort((a, b) => a.address.localeCompare(b.address));
  }
  const noJobsLeft = () => until(async () => (await redis.call('KEYS', 'postwire:mail:j*')).length === 0);
  return { redis, server, queue, errors, startWorker, finished, reaches, outcomes, noJobsLeft };
}
