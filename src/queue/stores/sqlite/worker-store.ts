// The SQLite store for QueueWorker. It runs three loops: one takes the jobs that are due, one shows that this worker is
// alive and frees the jobs of those that are not, and one removes finished mail. While idle, they only read.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../../../async/abort.js';
import { MailError } from '../../../errors/mail-error.js';
import type { RateLimit } from '../../../relay/request.js';
import type { WorkerSettings } from '../../options.js';
import type { QueueProgress, QueueStatus } from '../../outcome.js';
import type { Mailing, Payload } from '../../payloads.js';
import type { Entry, RateTokens, Settlement, WorkerStore } from '../../store.js';
import { OwedWrites } from '../owed-writes.js';
import { explain } from './errors.js';
import { freeJobsOf, type Job, Jobs, removeWorker } from './jobs.js';
import { Outbox } from './outbox.js';
import { TokenTable } from './rate-tokens.js';
import { Records } from './records.js';
import { needsSweeping, sweepOneStep } from './sweep.js';
import type { Access, Work } from './transactions.js';
import { WorkerLock } from './worker-lock.js';

type RunJob = Parameters<WorkerStore['start']>[0];
type Report = (error: MailError) => void;

/** How often an idle worker looks for jobs that another process has added. */
const POLL_MS = 200;
const UPKEEP_MS = 1000;
const AFTER_FAILURE_MS = 500;
/** The pause between two steps of a sweep, in which other processes can have the write lock. */
const SWEEP_PAUSE_MS = 5;
/** How long `close` waits for the write lock. If it does not get it, the next worker tidies up. */
const LEAVING_MS = 200;
const UNTIL_MENDED = 'Nothing is sent until that is mended.';

export class SqliteWorkerStore implements WorkerStore {
  readonly #id = randomBytes(6).toString('hex');
  readonly #outbox: Outbox;
  readonly #settings: WorkerSettings;
  readonly #report: Report;
  readonly #jobs: Jobs;
  readonly #lock: WorkerLock;
  readonly #closed = new AbortController();
  readonly #owed: OwedWrites;
  /** The jobs in hand, by their numbers. */
  readonly #running = new Map<number, Promise<void>>();
  /** The writes that put jobs back. They count as in hand no longer, so the next jobs are taken in the same transaction. */
  readonly #returning = new Set<Promise<unknown>>();
  #pausedUntil = 0;
  #mayHaveJobs = false;
  #endWait: (() => void) | undefined;

  static async open(path: string, settings: WorkerSettings, report: Report): Promise<SqliteWorkerStore> {
    const store = new SqliteWorkerStore(await Outbox.open(path, settings.timeoutMs), settings, report);
    try {
      store.#lock.take();
      await store.#use('write', (db) => store.#jobs.showLife(db));
      return store;
    } catch (error) {
      store.#lock.release();
      store.#lock.removeFile();
      await store.#outbox.close();
      throw explain(error, path);
    }
  }

  private constructor(outbox: Outbox, settings: WorkerSettings, report: Report) {
    this.#outbox = outbox;
    this.#settings = settings;
    this.#report = report;
    this.#jobs = new Jobs(settings.name, this.#id, settings.stalledAfterMs);
    this.#lock = new WorkerLock(outbox, this.#id);
    this.#owed = new OwedWrites('the outbox', this.#closed.signal, (error, advice) =>
      report(explain(error, outbox.path, advice)),
    );
  }

  start(run: RunJob, concurrency: number): void {
    this.#outbox.onJobs.add(this.#wake);
    const { signal } = this.#closed;
    const rest = (ms: number): Promise<void> => sleep(ms, undefined, { signal }).catch(() => {});
    void this.#repeat(() => this.#watchWorkers(), rest);
    void this.#repeat(() => this.#takeJobs(run, concurrency), this.#waitForJobs);
    void this.#repeat(() => this.#sweep(), rest);
  }

  pause(ms: number): void {
    this.#pausedUntil = performance.now() + ms + 1;
  }

  look(mailing: Mailing, reader: string, stop: AbortSignal): Promise<Entry | undefined> {
    return this.#ask('read', (records) => records.look(mailing, reader), stop);
  }

  payload(mailing: Mailing, stop: AbortSignal): Promise<Payload | undefined> {
    return this.#ask('read', (records) => records.payload(mailing), stop);
  }

  progress(mailing: Mailing, stop: AbortSignal): Promise<QueueProgress | undefined> {
    return this.#ask('read', (records) => records.progress(mailing), stop);
  }

  claim(mailing: Mailing, reader: string, owner: string, stop: AbortSignal): Promise<QueueStatus | undefined> {
    return this.#ask('durable', (records) => records.claim(mailing, reader, owner), stop);
  }

  settle(mailing: Mailing, reader: string, settlement: Settlement): Promise<boolean> {
    const { name } = this.#settings;
    return this.#owed.repeatUntilTaken(() =>
      this.#use('durable', (db) => new Records(db, name).settle(mailing, reader, settlement)),
    );
  }

  /** A token needs no sync of its own. The claim that follows it brings it onto the disk. */
  rateTokens(limit: RateLimit, server?: string): RateTokens {
    const table = new TokenTable(this.#settings.name, limit, server);
    const tell = (work: Work<void>): void => void this.#use('write', work).catch(() => {});
    return {
      take: (id, leaseMs, stop) =>
        this.#answer(
          this.#use('write', (db) => table.take(db, id, leaseMs)),
          stop,
        ),
      spend: (id) => tell((db) => table.spend(db, id)),
      giveBack: (id) => tell((db) => table.giveBack(db, id)),
    };
  }

  async drain(giveUp: AbortSignal): Promise<void> {
    const givenBack = Promise.all(this.#running.values()).then(() => Promise.all(this.#returning));
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), this.#settings.timeoutMs);
    try {
      await unlessAborted(unlessAborted(givenBack, timeout.signal), giveUp);
    } catch (error) {
      if (!giveUp.aborted) this.#owed.checkNoneLeft(error);
    } finally {
      clearTimeout(timer);
    }
  }

  async close(): Promise<void> {
    this.#closed.abort();
    this.#outbox.onJobs.delete(this.#wake);
    this.#wake();
    const leaving = this.#outbox.run('write', (db) => removeWorker(db, this.#id), LEAVING_MS);
    const hasLeft = await leaving.then(
      () => true,
      () => false,
    );
    this.#lock.release();
    if (hasLeft) this.#lock.removeFile();
    this.#outbox.announceJobs();
    await this.#outbox.close();
  }

  /** Runs `step` until the store closes. Each step resolves to the time to wait before the next. */
  async #repeat(step: () => Promise<number>, wait: (ms: number) => Promise<void>): Promise<void> {
    const { signal } = this.#closed;
    while (!signal.aborted) {
      const waitMs = await step().catch((error: unknown) => {
        if (!signal.aborted) this.#report(explain(error, this.#outbox.path, UNTIL_MENDED));
        this.#mayHaveJobs = false;
        return AFTER_FAILURE_MS;
      });
      await wait(waitMs);
    }
  }

  readonly #wake = (): void => {
    this.#mayHaveJobs = true;
    this.#endWait?.();
  };

  readonly #waitForJobs = async (ms: number): Promise<void> => {
    if (this.#mayHaveJobs || this.#closed.signal.aborted) return;
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => (timer = setTimeout((this.#endWait = resolve), ms)));
    clearTimeout(timer);
  };

  async #takeJobs(run: RunJob, concurrency: number): Promise<number> {
    const isWoken = this.#mayHaveJobs;
    this.#mayHaveJobs = false;
    const pausedMs = (): number => this.#pausedUntil - performance.now();
    const room = (): number => (pausedMs() > 0 ? 0 : concurrency - this.#running.size);
    if (room() === 0) return pausedMs() > 0 ? Math.min(pausedMs(), UPKEEP_MS) : POLL_MS;
    // Most looks find nothing, and a read does not hold up other processes.
    if (!isWoken) {
      const dueInMs = (await this.#use('read', (db) => this.#jobs.nextDueAt(db))) - Date.now();
      if (dueInMs > 0) return Math.min(dueInMs, POLL_MS);
    }
    const jobs = await this.#use('write', (db) => this.#jobs.take(db, room()));
    // A job that was freed while this worker was frozen may still be running here.
    for (const job of jobs) if (!this.#running.has(job.number)) this.#running.set(job.number, this.#runJob(job, run));
    return 0;
  }

  async #runJob(job: Job, run: RunJob): Promise<void> {
    const delayMs = await run(job.data);
    const returning = this.#owed
      .repeatUntilTaken(() => this.#use('write', (db) => this.#jobs.putBack(db, job, delayMs)), { isOutcome: false })
      .catch(() => {})
      .finally(() => this.#returning.delete(returning));
    this.#returning.add(returning);
    this.#running.delete(job.number);
    this.#wake();
  }

  async #watchWorkers(): Promise<number> {
    if (this.#running.size > 0) await this.#use('write', (db) => this.#jobs.showLife(db));
    for (const { id, isSilent, hasJobs } of await this.#use('read', (db) => this.#jobs.otherWorkers(db))) {
      const lock = new WorkerLock(this.#outbox, id);
      const isAlive = lock.isHeld() ?? !isSilent;
      if (isAlive && !(isSilent && hasJobs)) continue;
      await this.#use('write', (db) => (isAlive ? freeJobsOf(db, id) : removeWorker(db, id)));
      if (!isAlive) lock.removeFile();
      this.#outbox.announceJobs();
    }
    return Math.min(UPKEEP_MS, this.#settings.stalledAfterMs / 3);
  }

  async #sweep(): Promise<number> {
    if (!(await this.#use('read', needsSweeping))) return UPKEEP_MS;
    await this.#use('write', sweepOneStep);
    return SWEEP_PAUSE_MS;
  }

  #ask<T>(access: Access, work: (records: Records) => T, stop: AbortSignal): Promise<T> {
    return this.#answer(
      this.#use(access, (db) => work(new Records(db, this.#settings.name))),
      stop,
    );
  }

  /** Gives up on `stop`. The work may still run later. */
  #answer<T>(work: Promise<T>, stop: AbortSignal): Promise<T> {
    return unlessAborted(work, stop).catch((error: unknown) => {
      throw explain(error, this.#outbox.path, UNTIL_MENDED);
    });
  }

  /** The connection may outlive this worker, which must then take no more jobs. */
  #use<T>(access: Access, work: Work<T>): Promise<T> {
    if (this.#closed.signal.aborted) return Promise.reject(new MailError('CLOSED', 'The worker has been closed.'));
    return this.#outbox.run(access, work, this.#settings.timeoutMs);
  }
}
