// The Redis store for MailQueue. Records are hashes (mailing-record.ts), and jobs are BullMQ's.
import type { Queue } from 'bullmq';
import type { Redis } from 'ioredis';
import { MailError } from '../../../errors/mail-error.js';
import { errorReporter } from '../../options.js';
import {
  type Counts,
  isWaiting,
  type NewsletterProgress,
  noCounts,
  type QueueItem,
  type QueueOutcome,
  type QueueProgress,
  type QueueStatus,
  STATUSES,
} from '../../outcome.js';
import { digestOf, type JobData, type Mailing, type Payload, VERSION } from '../../payloads.js';
import type { AddedEmail, AddOptions, Entry, NewReader, OutcomePage, ProducerStore, Requeued } from '../../store.js';
import { keyOf, MailingRecord, PREFIX } from './mailing-record.js';
import { loadBullMq, type RedisServer } from './server.js';

interface Connection {
  client: Redis;
  jobs: Queue;
}

/** A retry adds its job with this delay, and lifts the delay once the entry is queued. So a crash leaves no entry without a job. */
const REQUEUE_DELAY_MS = 30_000;
const SCAN_KEYS = 1000;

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

  async addEmail(mailing: Mailing, payload: Payload, options: AddOptions): Promise<AddedEmail> {
    const stored = await this.open(mailing, payload, options);
    return { ...stored, count: await this.add(mailing, payload.digest, [{ reader: '' }], options) };
  }

  look(mailing: Mailing, reader: string): Promise<Entry | undefined> {
    return this.#use(mailing, (record) => record.look(reader));
  }

  progress(mailing: Mailing): Promise<QueueProgress | undefined> {
    return this.#use(mailing, (record) => record.progress());
  }

  page(mailing: Mailing, cursor?: string, statuses?: readonly QueueStatus[]): Promise<OutcomePage<QueueOutcome>> {
    return this.#use(mailing, (record) => record.page(cursor, statuses));
  }

  async emails(from: string | undefined, statuses: readonly QueueStatus[]): Promise<OutcomePage<QueueItem>> {
    const { cursor, outcomes: mailings } = await this.#scan('email', from);
    const entries = await Promise.all(mailings.map((mailing) => this.look(mailing, '')));
    const outcomes = entries
      .filter((entry): entry is Entry => entry !== undefined && statuses.includes(entry.outcome.status))
      .map(({ outcome, messageId }): QueueItem => ({ kind: 'email', ...outcome, messageId }));
    return { cursor, outcomes };
  }

  async countEmails(): Promise<Counts> {
    const counts = noCounts();
    let cursor: string | undefined;
    do {
      const page = await this.emails(cursor, STATUSES);
      for (const { status } of page.outcomes) counts[status]++;
      cursor = page.cursor;
    } while (cursor !== undefined);
    return counts;
  }

  async newsletters(): Promise<NewsletterProgress[]> {
    const found = new Map<string, NewsletterProgress>();
    let cursor: string | undefined;
    do {
      const page = await this.#scan('newsletter', cursor);
      for (const mailing of page.outcomes) {
        const [progress, isCancelled] = await this.#use(mailing, (it) =>
          Promise.all([it.progress(), it.isCancelled()]),
        );
        if (progress) found.set(mailing.id, { id: mailing.id, isCancelled, ...progress });
      }
      cursor = page.cursor;
    } while (cursor !== undefined);
    return [...found.values()];
  }

  setCancelled(mailing: Mailing, isCancelled: boolean): Promise<boolean> {
    return this.#use(mailing, (record) => record.setCancelled(isCancelled));
  }

  requeue(mailing: Mailing, reader: string, status: QueueStatus): Promise<Requeued> {
    return this.#use(mailing, async (record, jobs) => {
      const state = await record.jobState(reader);
      if (state?.status !== status) return 'changed';
      const data = { version: VERSION, ...mailing, reader, row: state.row };
      const round = status === 'deferred' ? state.round : state.round + 1;
      if (status !== 'deferred') {
        if (mailing.kind === 'newsletter' && state.row === undefined) return 'withoutRow';
        await jobs.addBulk([jobOf(data, round, REQUEUE_DELAY_MS)]);
        if (!(await record.requeue(reader, status, state.round))) return 'changed';
      }
      // This fails for a job that is due already.
      await (await jobs.getJob(jobIdOf(data, round)))?.promote().catch(() => {});
      return 'queued';
    });
  }

  withdraw(mailing: Mailing, reader: string, error: MailError): Promise<boolean> {
    return this.#use(mailing, async (record, jobs) => {
      const state = await record.jobState(reader);
      if (!state || !isWaiting(state.status)) return false;
      const jobId = jobIdOf({ ...mailing, reader }, state.round);
      const data = (await jobs.getJob(jobId))?.data as JobData | undefined;
      if (!(await record.settle(reader, { status: 'failed', error }, data?.row))) return false;
      // A job that a worker has in hand stays, and finds the entry finished.
      await jobs.remove(jobId);
      return true;
    });
  }

  /** Redis may give a key twice if many others are removed during the scan. */
  #scan(kind: Mailing['kind'], cursor = '0'): Promise<OutcomePage<Mailing>> {
    const start = keyOf(this.#name, { kind, id: '' });
    return this.#connected(async ({ client }) => {
      const [next, keys] = await client.scan(cursor, 'MATCH', `${start}*`, 'COUNT', SCAN_KEYS);
      return {
        cursor: next === '0' ? undefined : next,
        outcomes: keys.map((key) => ({ kind, id: key.slice(start.length) })),
      };
    });
  }

  #use<T>(mailing: Mailing, work: (record: MailingRecord, jobs: Queue) => Promise<T>, advice?: string): Promise<T> {
    return this.#connected(({ client, jobs }) => work(new MailingRecord(client, this.#name, mailing), jobs), advice);
  }

  /** `advice` ends the message of a failure that came after the connection was open. */
  async #connected<T>(work: (connection: Connection) => Promise<T>, advice = ''): Promise<T> {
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
      return this.#connected(work, advice);
    }
    try {
      return await work({ client, jobs });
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
  const priority = data.kind === 'newsletter' ? 1 : undefined;
  return { name: data.kind, data, opts: { jobId: jobIdOf(data, round), priority, delay } };
}

/** BullMQ takes no colon in an id. Each resend is a new round, since the last round's job may not be gone yet. */
function jobIdOf({ kind, id, reader }: Omit<JobData, 'version'>, round: number): string {
  return `j${digestOf(JSON.stringify([kind, id, reader, round])).slice(0, 22)}`;
}
