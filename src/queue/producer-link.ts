import type { Queue } from 'bullmq';
import type { Redis } from 'ioredis';
import { MailError } from '../errors/mail-error.js';
import { errorReporter } from './error-reporter.js';
import { MailingRecord, PREFIX } from './mailing-record.js';
import type { QueueSettings } from './options.js';
import { type JobData, jobIdOf, type Mailing } from './payloads.js';
import { loadBullMq, RedisServer } from './redis-server.js';

interface Connection {
  client: Redis;
  jobs: Queue;
}

/** A producer's connection: opened on first use, and again after a failure. While idle, it keeps no process alive. */
export class ProducerLink {
  readonly #server: RedisServer;
  readonly #name: string;
  #connection: Promise<Connection> | undefined;
  #hasCheckedSettings = false;

  constructor(redis: unknown, { name, timeoutMs }: QueueSettings) {
    this.#server = new RedisServer(redis, timeoutMs);
    this.#name = name;
  }

  /** `advice` ends the message of a failure that came after the connection was open. */
  async use<T>(mailing: Mailing, work: (record: MailingRecord, jobs: Queue) => Promise<T>, advice = ''): Promise<T> {
    const opening = (this.#connection ??= this.#open());
    const forget = (): void => {
      if (this.#connection === opening) this.#connection = undefined;
    };
    const { client, jobs } = await opening.catch((error: unknown) => {
      forget();
      throw this.#server.explain(error);
    });
    if (client.status !== 'ready') {
      forget();
      return this.use(mailing, work, advice);
    }
    try {
      return await work(new MailingRecord(client, this.#name, mailing), jobs);
    } catch (error) {
      if (error instanceof MailError) throw error;
      forget();
      // Others may still be waiting for their replies.
      void client.quit().catch(() => client.disconnect());
      throw this.#server.explain(error, advice);
    }
  }

  async close(): Promise<void> {
    const connection = await this.#connection?.catch(() => undefined);
    this.#connection = undefined;
    connection?.client.disconnect();
  }

  async #open(): Promise<Connection> {
    const { Queue } = await loadBullMq();
    const client = await this.#server.connectOnce();
    // A queue has no onError, so these become process warnings. A reconnect does not repeat them.
    if (!this.#hasCheckedSettings) this.#server.warnings().forEach(errorReporter());
    this.#hasCheckedSettings = true;
    const jobs = new Queue(this.#name, { connection: client, prefix: PREFIX, streams: { events: { maxLen: 100 } } });
    // The call that meets a failure reports it.
    jobs.on('error', () => {});
    try {
      await jobs.waitUntilReady();
    } catch (error) {
      client.disconnect();
      throw error;
    }
    // The timer of each command holds the process instead.
    client.stream.unref();
    return { client, jobs };
  }
}

/** A job without a priority goes first, so an email never waits behind a list. */
export function jobOf(
  data: JobData,
  round: number,
  delay: number | undefined,
): Parameters<Queue['addBulk']>[0][number] {
  const priority = data.kind === 'newsletter' ? 1 : undefined;
  return { name: data.kind, data, opts: { jobId: jobIdOf(data, round), priority, delay } };
}
