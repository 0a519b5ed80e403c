// Runs the work of one process on its connection, in the order of the calls. All writes of one turn of the event loop
// share one transaction and one sync. While another process has the write lock, they wait on a timer.
import { setTimeout as sleep } from 'node:timers/promises';
import { type Deferred, deferred } from '../../../async/abort.js';
import { retryDelay } from '../../../async/backoff.js';
import { Fifo } from '../../../async/fifo.js';
import { nextTurn } from '../../../async/next-turn.js';
import { MailError } from '../../../errors/mail-error.js';
import { type Database, isBusy } from './driver.js';
import type { WriteAheadLog } from './write-ahead-log.js';

/** A `write` outlives the process. A `durable` one is on disk when it resolves, and so outlives a power cut too. */
export type Access = 'read' | 'write' | 'durable';

/** It may throw a `MailError` only before it has changed anything, since the rest of its transaction goes on. */
export type Work<T> = (db: Database) => T;

interface Call extends Deferred<unknown> {
  access: Access;
  work: Work<unknown>;
  timeoutMs: number;
  /** It is set when the call first meets a lock. */
  deadline?: number;
}

/** A transaction takes no further work after this long, so that the application and other processes get their turn. */
const MAX_TURN_MS = 8;
export const LOCK_DELAYS = { delayMs: 0.5, maxDelayMs: 20 };

export class Transactions {
  readonly #db: Database;
  readonly #log: WriteAheadLog;
  readonly #checkFile: () => void;
  readonly #waiting = new Fifo<Call>();
  #waitingWrites = 0;
  #isRunning = false;

  /** `checkFile` runs at the start of each transaction, and throws if the file must not be written to. */
  constructor(db: Database, log: WriteAheadLog, checkFile: () => void) {
    this.#db = db;
    this.#log = log;
    this.#checkFile = checkFile;
  }

  /** After `timeoutMs` of waiting for a lock, it rejects with the driver's error, and `work` never runs. */
  run<T>(access: Access, work: Work<T>, timeoutMs: number): Promise<T> {
    const call = { ...deferred<unknown>(), access, work, timeoutMs };
    this.#add(call);
    if (!this.#isRunning) void this.#runAll();
    return call.promise as Promise<T>;
  }

  rejectAll(error: unknown): void {
    for (const call of this.#takeAll()) call.reject(error);
  }

  async #runAll(): Promise<void> {
    this.#isRunning = true;
    for (let locksMet = 0; this.#waiting.size > 0;) {
      await (locksMet === 0 ? nextTurn() : sleep(retryDelay(LOCK_DELAYS, locksMet)));
      try {
        if (this.#waitingWrites > 0) this.#transact();
        else this.#readForOneTurn();
        locksMet = 0;
      } catch (error) {
        locksMet++;
        this.#couldNotBegin(error);
      }
    }
    this.#isRunning = false;
  }

  #readForOneTurn(): void {
    const end = performance.now() + MAX_TURN_MS;
    do {
      const call = this.#waiting.first;
      if (!call) return;
      const lock = this.#read(call);
      if (lock) throw lock;
      this.#take();
    } while (performance.now() < end);
  }

  /** Throws only if the transaction cannot begin. */
  #transact(): void {
    this.#db.exec('BEGIN IMMEDIATE');
    const end = performance.now() + MAX_TURN_MS;
    const calls = [this.#take()!];
    const results = new Map<Call, unknown>();
    try {
      this.#checkFile();
      for (const call of calls) {
        try {
          results.set(call, call.work(this.#db));
        } catch (error) {
          if (!(error instanceof MailError)) throw error;
          call.reject(error);
        }
        if (this.#waiting.size > 0 && performance.now() < end) calls.push(this.#take()!);
      }
      this.#db.exec('COMMIT');
    } catch (error) {
      this.#rollBack();
      // A full disk must not keep anybody from looking at the queue.
      for (const call of calls) if (call.access !== 'read' || this.#read(call)) call.reject(error);
      return;
    }
    for (const [{ access, resolve, reject }, result] of results) {
      if (access === 'durable') this.#log.sync().then(() => resolve(result), reject);
      else resolve(result);
    }
    this.#log.keepSmall();
  }

  #rollBack(): void {
    try {
      this.#db.exec('ROLLBACK');
    } catch {
      // After some failures, SQLite has rolled back by itself.
    }
  }

  /** Reads need no write lock, so they go ahead. The writes keep their order, and wait for as long as each may. */
  #couldNotBegin(error: unknown): void {
    const now = performance.now();
    for (const call of this.#takeAll()) {
      if (call.access === 'read' && !this.#read(call)) continue;
      call.deadline ??= now + call.timeoutMs;
      if (isBusy(error) && now < call.deadline) this.#add(call);
      else call.reject(error);
    }
  }

  /** Settles the call, or else returns the error of the lock that it met. */
  #read({ work, resolve, reject }: Call): Error | undefined {
    try {
      resolve(work(this.#db));
    } catch (error) {
      if (isBusy(error)) return error as Error;
      reject(error);
    }
    return undefined;
  }

  #add(call: Call): void {
    this.#waiting.push(call);
    if (call.access !== 'read') this.#waitingWrites++;
  }

  #take(): Call | undefined {
    const call = this.#waiting.shift();
    if (call && call.access !== 'read') this.#waitingWrites--;
    return call;
  }

  #takeAll(): Call[] {
    return Array.from({ length: this.#waiting.size }, () => this.#take()!);
  }
}
