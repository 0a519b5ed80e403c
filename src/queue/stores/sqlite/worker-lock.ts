// Tells a dead worker from a slow one, so that a restart need not wait for `stalledAfterMs`. Each worker locks an empty
// file beside the outbox, and the system drops that lock however the process ends. A process id would not do, because
// containers that share a folder cannot see each other's processes. Node has no file locks, so SQLite takes this one.
import { closeSync, existsSync, openSync, rmSync } from 'node:fs';
import { Database, isBusy } from './driver.js';
import type { Outbox } from './outbox.js';

export class WorkerLock {
  readonly #outbox: Outbox;
  readonly #path: string;
  #holder: Database | undefined;

  constructor(outbox: Outbox, workerId: string) {
    this.#outbox = outbox;
    this.#path = `${outbox.path}-worker-${encodeURIComponent(workerId)}`;
  }

  take(): void {
    closeSync(openSync(this.#path, 'wx', 0o600));
    this.#holder = new Database(this.#outbox.driver, this.#path);
    this.#holder.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE');
  }

  release(): void {
    this.#holder?.close();
    this.#holder = undefined;
  }

  /** Returns `undefined` if the file is missing or belongs to another user, which says nothing about its worker. */
  isHeld(): boolean | undefined {
    let db: Database | undefined;
    try {
      if (!existsSync(this.#path)) return undefined;
      db = new Database(this.#outbox.driver, this.#path);
      db.exec('PRAGMA schema_version');
      return false;
    } catch (error) {
      return isBusy(error) || undefined;
    } finally {
      db?.close();
    }
  }

  removeFile(): void {
    try {
      rmSync(this.#path);
    } catch {
      // Another worker was quicker, or has it open on Windows. An empty file that stays does no harm.
    }
  }
}
