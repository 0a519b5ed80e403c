// The Redis store for QueueWorker. It has two connections: one for records, and one on which BullMQ hands out jobs.
// Both come back by themselves after an outage, so a command may be answered very late.
import type { Job, Queue, Worker } from 'bullmq';
import type { Redis } from 'ioredis';
import { onAbort } from '../../../async/abort.js';
import { nextTurn } from '../../../async/next-turn.js';
import { type MailError, messageOf } from '../../../errors/mail-error.js';
import type { RateLimit } from '../../../relay/request.js';
import type { WorkerSettings } from '../../options.js';
import type { QueueProgress, QueueStatus } from '../../outcome.js';
import type { JobData, Mailing, Payload } from '../../payloads.js';
import type { Entry, RateTokens, Settlement, WorkerStore } from '../../store.js';
import { OwedWrites } from '../owed-writes.js';
import { MailingRecord, PREFIX } from './mailing-record.js';
import { runScript } from './scripts.js';
import { loadBullMq, type RedisServer } from './server.js';

type BullMq = Awaited<ReturnType<typeof loadBullMq>>;
type RunJob = Parameters<WorkerStore['start']>[0];

interface Parts {
  server: RedisServer;
  settings: WorkerSettings;
  report: (error: MailError) => void;
  bullMq: BullMq;
  records: Redis;
  jobs: Redis;
}

/** BullMQ waits up to 10 s for a job on a copy of its connection, and that silence is no fault. */
const BLOCKING_MS = 11_000;
const UNTIL_BACK = 'Nothing is sent until it is back.';
/** What BullMQ says when another worker has taken a job over, or a reply was lost. The claim makes both harmless. */
const LOST_JOB = /^(?:could not renew lock|Missing (?:lock|key)|Lock mismatch)|is not in the active state/i;

export class RedisWorkerStore implements WorkerStore {
  readonly #parts: Parts;
  readonly #closed = new AbortController();
  /** The jobs in hand, each with its data. */
  readonly #running = new Map<Promise<unknown>, Partial<JobData> | null>();
  readonly #owed: OwedWrites;
  #worker!: Worker;
  #queue!: Queue;
  #resumeTimer: NodeJS.Timeout | undefined;

  static async open(server: RedisServer, settings: WorkerSettings, report: Parts['report']): Promise<RedisWorkerStore> {
    const bullMq = await loadBullMq();
    const records = await server.connectForGood(settings.timeoutMs, report);
    const jobs = await server.connectForGood(settings.timeoutMs + BLOCKING_MS, report).catch((error: unknown) => {
      records.disconnect();
      throw error;
    });
    for (const warning of server.warnings()) report(warning);
    return new RedisWorkerStore({ server, settings, report, bullMq, records, jobs });
  }

  private constructor(parts: Parts) {
    this.#parts = parts;
    this.#owed = new OwedWrites('Redis', this.#closed.signal, (error, advice) =>
      parts.report(parts.server.explain(error, advice)),
    );
  }

  /** Attempts are counted in a mailing's record, so BullMQ never fails a job. */
  start(run: RunJob, concurrency: number): void {
    const { server, settings, report, bullMq, jobs } = this.#parts;
    const common = { connection: jobs, prefix: PREFIX };
    this.#queue = new bullMq.Queue(settings.name, { ...common, skipMetasUpdate: true }).on('error', () => {});
    this.#worker = new bullMq.Worker(settings.name, (job) => this.#process(job, run), {
      ...common,
      concurrency,
      lockDuration: settings.stalledAfterMs,
      stalledInterval: Math.ceil(settings.stalledAfterMs / 2),
      maxStalledCount: 2 ** 31,
      runRetryDelay: 1000,
      removeOnComplete: { count: 0 },
    });
    this.#worker.on('error', (error) => {
      if (!LOST_JOB.test(messageOf(error))) report(server.explain(error, UNTIL_BACK));
    });
  }

  pause(ms: number): void {
    clearTimeout(this.#resumeTimer);
    void this.#worker.pause(true);
    if (ms < Infinity) this.#resumeTimer = setTimeout(() => void this.#worker.resume(), Math.ceil(ms) + 1);
  }

  look(mailing: Mailing, reader: string, stop: AbortSignal): Promise<Entry | undefined> {
    return this.#ask(this.#recordOf(mailing).look(reader), stop);
  }

  payload(mailing: Mailing, stop: AbortSignal): Promise<Payload | undefined> {
    return this.#ask(this.#recordOf(mailing).payload(), stop);
  }

  progress(mailing: Mailing, stop: AbortSignal): Promise<QueueProgress | undefined> {
    return this.#ask(this.#recordOf(mailing).progress(), stop);
  }

  claim(mailing: Mailing, reader: string, owner: string, stop: AbortSignal): Promise<QueueStatus | undefined> {
    return this.#ask(this.#recordOf(mailing).claim(reader, owner), stop);
  }

  settle(mailing: Mailing, reader: string, settlement: Settlement): Promise<boolean> {
    const row = settlement.status === 'sent' ? undefined : this.#rowInHand(mailing, reader);
    return this.#owed.repeatUntilTaken(() => this.#recordOf(mailing).settle(reader, settlement, row));
  }

  rateTokens({ messages, perMs }: RateLimit, server?: string): RateTokens {
    const { records, settings } = this.#parts;
    const key = `${PREFIX}:${settings.name}:rate:${perMs}${server === undefined ? '' : `:${server}`}`;
    return {
      take: (id, leaseMs, stop) =>
        this.#ask(runScript(records, 'takeToken', key, [id, messages, perMs, leaseMs]), stop) as Promise<number>,
      spend: (id) => void runScript(records, 'spendToken', key, [id]).catch(() => {}),
      giveBack: (id) => void records.zrem(key, id).catch(() => {}),
    };
  }

  async drain(giveUp: AbortSignal): Promise<void> {
    if (this.#parts.records.status !== 'ready' && this.#owed.count === 0) return;
    try {
      await this.#ask(this.#jobsGivenBack(), giveUp);
    } catch (error) {
      if (!giveUp.aborted) this.#owed.checkNoneLeft(error);
    }
  }

  async close(): Promise<void> {
    this.#closed.abort();
    this.#parts.records.disconnect();
    clearTimeout(this.#resumeTimer);
    // BullMQ's graceful close would wait for ever for a Redis that is down.
    await this.#worker.close(true);
    this.#parts.jobs.disconnect();
  }

  #recordOf(mailing: Mailing): MailingRecord {
    return new MailingRecord(this.#parts.records, this.#parts.settings.name, mailing);
  }

  #rowInHand({ kind, id }: Mailing, reader: string): string | undefined {
    return [...this.#running.values()].find((job) => job?.kind === kind && job.id === id && job.reader === reader)?.row;
  }

  async #jobsGivenBack(): Promise<void> {
    do {
      await Promise.allSettled(this.#running.keys());
      await nextTurn();
      // Replies come in order, so this one follows those to BullMQ's last commands.
      await this.#parts.jobs.ping();
      await nextTurn();
    } while (this.#running.size > 0);
  }

  async #process(job: Job, run: RunJob): Promise<void> {
    const running = this.#runAndPutBack(job, run);
    this.#running.set(running, job.data as Partial<JobData> | null);
    try {
      if (await running) return;
    } catch {
      // The worker was cut off from Redis. The job's lock runs out, and another worker takes it.
    } finally {
      this.#running.delete(running);
    }
    // This is how BullMQ is told that the job has been moved, and is neither finished nor failed.
    throw new this.#parts.bullMq.DelayedError();
  }

  /** Resolves to whether the job is finished. */
  async #runAndPutBack(job: Job, run: RunJob): Promise<boolean> {
    const delay = await run(job.data);
    if (delay === undefined) return true;
    try {
      await (delay > 0 ? job.moveToDelayed(Date.now() + Math.ceil(delay), job.token) : job.moveToWait(job.token));
    } catch {
      // Another worker took the job over, and may have finished it on seeing a claim that we have since released.
      const options = { priority: job.opts.priority, delay: Math.ceil(delay) };
      await this.#owed.repeatUntilTaken(() => this.#queue.add(job.name, job.data, options));
    }
    return false;
  }

  /** Gives up after `timeoutMs`, or on `stop`. The command may still run later. */
  #ask<T>(command: Promise<T>, stop: AbortSignal): Promise<T> {
    const { server, settings } = this.#parts;
    return new Promise((resolve, reject) => {
      const fail = (error: unknown): void => {
        clearTimeout(timer);
        reject(server.explain(error, UNTIL_BACK));
      };
      const timer = setTimeout(() => fail(`timed out after ${settings.timeoutMs} ms`), settings.timeoutMs);
      const stopWatching = onAbort(stop, fail);
      void command.then(resolve, fail).finally(() => {
        clearTimeout(timer);
        stopWatching();
      });
    });
  }
}
