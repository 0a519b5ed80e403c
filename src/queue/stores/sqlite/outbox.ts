// The queue's store on one SQLite file, which the processes of one machine share.
//
//   producer-store.ts, worker-store.ts     the two sides of ../../store.ts
//   records.ts, jobs.ts, rate-tokens.ts    their SQL, over the tables of schema.ts
//   outbox.ts                              opens the file, with one connection for the whole process
//   transactions.ts, write-ahead-log.ts    group the writes, wait for locks and sync, all without blocking
//   driver.ts                              node:sqlite or libsql
//
// Closing any descriptor of a file drops all POSIX locks that the process has on it, SQLite's too. So an outbox that
// exists is never opened with node:fs.
import { accessSync, type BigIntStats, closeSync, constants, openSync, realpathSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { retryDelay } from '../../../async/backoff.js';
import { MailError } from '../../../errors/mail-error.js';
import { Database, type Driver, isBusy, loadDriver } from './driver.js';
import { explain, notAnOutbox, unusable } from './errors.js';
import { checkSchemaVersion, prepareSchema } from './schema.js';
import { type Access, LOCK_DELAYS, Transactions, type Work } from './transactions.js';
import { WriteAheadLog } from './write-ahead-log.js';

/** SQLite would take a file of one byte for an empty one, and overwrite it. */
const SMALLEST_DATABASE_BYTES = 512;

/** The outboxes that this process has open, by `identityOf`. */
const opened = new Map<string, Outbox>();

export class Outbox {
  /** It has no symbolic links. SQLite puts its other files beside it. */
  readonly path: string;
  readonly driver: Driver;
  /** The workers of this process, which are told of new jobs and so need not wait for their next look. */
  readonly onJobs = new Set<() => void>();
  readonly #identity: string;
  readonly #db: Database;
  readonly #log: WriteAheadLog;
  readonly #transactions: Transactions;
  #users = 0;

  /** Makes the file if there is none. Each `open` needs one `close`. */
  static async open(path: string, timeoutMs: number): Promise<Outbox> {
    const driver = await loadDriver();
    const deadline = performance.now() + timeoutMs;
    for (let locksMet = 1; ; locksMet++) {
      try {
        const identity = identityOf(findOrCreate(path));
        const outbox = opened.get(identity) ?? new Outbox(driver, realpathSync(path), identity);
        opened.set(identity, outbox);
        outbox.#users++;
        return outbox;
      } catch (error) {
        if (!isBusy(error) || performance.now() > deadline) throw explain(error, path);
      }
      await sleep(retryDelay(LOCK_DELAYS, locksMet));
    }
  }

  private constructor(driver: Driver, path: string, identity: string) {
    for (const each of [path, dirname(path)]) accessSync(each, constants.R_OK | constants.W_OK);
    this.path = path;
    this.driver = driver;
    this.#identity = identity;
    const db = (this.#db = new Database(driver, path));
    try {
      prepareSchema(db, path);
      db.exec('PRAGMA secure_delete = FAST');
      this.#log = new WriteAheadLog(db, path);
    } catch (error) {
      db.close();
      throw error;
    }
    this.#transactions = new Transactions(db, this.#log, () => this.#checkFile());
  }

  /** Rejects with the driver's own error, which `explain` words. */
  run<T>(access: Access, work: Work<T>, timeoutMs: number): Promise<T> {
    return this.#users > 0 ? this.#transactions.run(access, work, timeoutMs) : Promise.reject(closed());
  }

  announceJobs(): void {
    for (const listener of this.onJobs) listener();
  }

  async close(): Promise<void> {
    if (--this.#users > 0) return;
    opened.delete(this.#identity);
    this.#transactions.rejectAll(closed());
    await this.#log.close();
    this.#db.close();
  }

  /** SQLite would go on writing to a file that has been deleted, where nobody finds the mail again. */
  #checkFile(): void {
    const stats = statSync(this.path, { bigint: true, throwIfNoEntry: false });
    if (!stats || identityOf(stats) !== this.#identity) {
      throw unusable(this.path, 'it was deleted or replaced while in use. Restart every process that has it open.');
    }
    checkSchemaVersion(this.#db, this.path);
  }
}

/** SQLite would make the file readable for everybody. It gives its other files the mode of this one. */
function findOrCreate(path: string): BigIntStats {
  if (!statSync(path, { throwIfNoEntry: false })) closeSync(openSync(path, 'a', 0o600));
  const stats = statSync(path, { bigint: true });
  if (stats.isDirectory()) throw unusable(path, 'it is a folder. Name a file inside it.');
  if (!stats.isFile() || (stats.size > 0 && stats.size < SMALLEST_DATABASE_BYTES)) throw notAnOutbox(path);
  return stats;
}

function identityOf({ dev, ino }: BigIntStats): string {
  return `${dev}:${ino}`;
}

function closed(): MailError {
  return new MailError('CLOSED', 'The outbox has been closed.');
}
