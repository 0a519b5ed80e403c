import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Job, Queue, Worker } from 'bullmq';
import type { Redis } from 'ioredis';
import { messageOf } from '../errors/mail-error.js';
import { PREFIX } from './mailing-record.js';
import type { WorkerSettings } from './options.js';
import type { loadBullMq } from './redis-server.js';

type BullMq = Awaited<ReturnType<typeof loadBullMq>>;

export interface FeedOwner {
  /** Gives the time after which the job is to run again, if it is. */
  run(data: unknown): Promise<number | undefined>;
  /** Repeats a command until Redis takes it. */
  insist(command: () => Promise<unknown>): Promise<unknown>;
  onError(error: Error): void;
}

/** What BullMQ says when another worker has taken a job over, or a reply was lost. The claim makes both harmless. */
const LOST_JOB = /^(?:could not renew lock|Missing (?:lock|key)|Lock mismatch)|is not in the active state/i;

/** Takes jobs from BullMQ and gives them back. Attempts are counted in a mailing's record, so BullMQ never fails a job. */
export class JobFeed {
  readonly #bullMq: BullMq;
  readonly #client: Redis;
  readonly #owner: FeedOwner;
  readonly #worker: Worker;
  readonly #queue: Queue;
  readonly #running = new Set<Promise<unknown>>();
  #resumeTimer: NodeJS.Timeout | undefined;

  constructor(bullMq: BullMq, client: Redis, settings: WorkerSettings, concurrency: number, owner: FeedOwner) {
    const { name, stalledAfterMs } = settings;
    const common = { connection: client, prefix: PREFIX };
    this.#bullMq = bullMq;
    this.#client = client;
    this.#owner = owner;
    this.#queue = new bullMq.Queue(name, { ...common, skipMetasUpdate: true }).on('error', () => {});
    this.#worker = new bullMq.Worker(name, (job) => this.#process(job), {
      ...common,
      concurrency,
      lockDuration: stalledAfterMs,
      stalledInterval: Math.ceil(stalledAfterMs / 2),
      maxStalledCount: 2 ** 31,
      runRetryDelay: 1000,
      removeOnComplete: { count: 0 },
    });
    this.#worker.on('error', (error) => {
      if (!LOST_JOB.test(messageOf(error))) owner.onError(error);
    });
  }

  /** Takes no jobs for a while, which leaves them to workers that fare better. */
  pause(ms: number): void {
    clearTimeout(this.#resumeTimer);
    void this.#worker.pause(true);
    if (ms < Infinity) this.#resumeTimer = setTimeout(() => void this.#worker.resume(), Math.ceil(ms) + 1);
  }

  /** After `pause`: resolves when Redis has heard the last of every job. */
  async drained(): Promise<void> {
    do {
      await Promise.allSettled(this.#running);
      await nextTurn();
      // Replies come in order, so this one follows those to BullMQ's last commands.
      await this.#client.ping();
      await nextTurn();
    } while (this.#running.size > 0);
  }

  async close(): Promise<void> {
    clearTimeout(this.#resumeTimer);
    // BullMQ's graceful close would wait for ever for a Redis that is down.
    await this.#worker.close(true);
    this.#client.disconnect();
  }

  async #process(job: Job): Promise<void> {
    const running = this.#runAndPutBack(job);
    this.#running.add(running);
    try {
      if (await running) return;
    } catch {
      // The worker was cut off from Redis. The job's lock runs out, and another takes it.
    } finally {
      this.#running.delete(running);
    }
    throw new this.#bullMq.DelayedError();
  }

  /** Gives whether the job is finished. */
  async #runAndPutBack(job: Job): Promise<boolean> {
    const delay = await this.#owner.run(job.data);
    if (delay === undefined) return true;
    try {
      await (delay > 0 ? job.moveToDelayed(Date.now() + Math.ceil(delay), job.token) : job.moveToWait(job.token));
    } catch {
      // Another worker took the job over, and may have finished it on seeing a claim that we have since released.
      const options = { priority: job.opts.priority, delay: Math.ceil(delay) };
      await this.#owner.insist(() => this.#queue.add(job.name, job.data, options));
    }
    return false;
  }
}
