// The Redis store for MailQueue. Records are hashes (mailing-record.ts), and jobs are BullMQ's.
import type { Queue } from 'bullmq';
import type { Redis } from 'ioredis';
import { MailError } from '../../../errors/mail-error.js';
import { errorReporter } from '../../options.js';
import type { QueueProgress } from '../../outcome.js';
import { digestOf, type JobData, type Mailing, type Payload, VERSION } from '../../payloads.js';
import type { AddOptions, Entry, NewReader, ProducerStore } from '../../store.js';
import { MailingRecord, PREFIX } from './mailing-record.js';
import { loadBullMq, type RedisServer } from './server.js';

interface Connection {
  client: Redis;
  jobs: Queue;
}

/** Its connection is opened on first use, and again after a failure. While idle, it keeps no process alive. */
export class RedisProducerStore implements ProducerStore {
  readonly #server: RedisServer;
  readonly #name: string;
  #connection: Promise<Connection> | undefined;
  #hasCheckedSettings = false;

  constructor(server: RedisServer, queueName: string) {
    this.#server = server;
    this.#name = queueName;
  }

  open(mailing: Mailing, payload: Payload, options: AddOptions): Promise<Pick<Payload, 'digest' | 'stamp'>> {
    const open = async (record: MailingRecord): Promise<Pick<Payload, 'digest' | 'stamp'>> => {
      const stored = await record.open(payload, options.keepMs);
      if (options.retryFailed && stored.digest === payload.digest) await record.setCancelled(false);
      return stored;
    };
    return this.#use(mailing, open, options.advice);
  }

  add(mailing: Mailing, digest: string, readers: NewReader[], options: AddOptions): Promise<number | undefined> {
    const add = async (record: MailingRecord, jobs: Queue): Promise<number | undefined> => {
      const admissions = await record.admit(
        digest,
        readers.map(({ reader }) => reader),
        options,
      );
      // Those who were waiting already get a job too, since theirs may never have been added, or have been removed.
      const wanted = (admissions ?? []).flatMap(({ round }, i) =>
        round === undefined ? [] : [jobOf({ version: VERSION, ...mailing, ...readers[i]! }, round, options.delayMs)],
      );
      if (wanted.length > 0) await jobs.addBulk(wanted);
      return admissions?.filter(({ isNew }) => isNew).length;
    };
    return this.#use(mailing, add, options.advice);
  }

  look(mailing: Mailing, reader: string): Promise<Entry | undefined> {
    return this.#use(mailing, (record) => record.look(reader));
  }

  progress(mailing: Mailing): Promise<QueueProgress | undefined> {
    return this.#use(mailing, (record) => record.progress());
  }

  page(mailing: Mailing, cursor: string | undefined): ReturnType<ProducerStore['page']> {
    return this.#use(mailing, (record) => record.page(cursor));
  }

  cancel(mailing: Mailing): Promise<boolean> {
    return this.#use(mailing, (record) => record.setCancelled(true));
  }

  /** `advice` ends the message of a failure that came after the connection was open. */
  async #use<T>(mailing: Mailing, work: (record: MailingRecord, jobs: Queue) => Promise<T>, advice = ''): Promise<T> {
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
      return this.#use(mailing, work, advice);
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
    // The timer of each command keeps the process alive instead, for just as long as it is needed.
    client.stream.unref();
    return { client, jobs };
  }
}

/** A job without a priority goes first, so an email never waits behind a list. */
function jobOf(data: JobData, round: number, delay: number | undefined): Parameters<Queue['addBulk']>[0][number] {
  // BullMQ takes no colon in an id. Each resend is a new round, since the last round's job may not be gone yet.
  const jobId = `j${digestOf(JSON.stringify([data.kind, data.id, data.reader, round])).slice(0, 22)}`;
  const priority = data.kind === 'newsletter' ? 1 : undefined;
  return { name: data.kind, data, opts: { jobId, priority, delay } };
}
