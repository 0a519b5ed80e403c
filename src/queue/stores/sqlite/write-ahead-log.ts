// Gets commits onto the disk without blocking the event loop.
//
// In WAL mode a commit only appends to the "-wal" file. With `synchronous = FULL`, SQLite then syncs that file, which
// stops this thread and holds the write lock for as long as the disk takes. So the connection runs with `NORMAL`, which
// leaves out just that one sync, and we make it ourselves on Node's thread pool before a durable write resolves.
// SQLite still syncs by itself whenever it copies the log into the main file.
import { closeSync, fdatasync, fstatSync, openSync } from 'node:fs';
import { promisify } from 'node:util';
import type { Database } from './driver.js';

const USUAL_MAX_BYTES = 8 * 1024 * 1024;
const syncData = promisify(fdatasync);

export class WriteAheadLog {
  readonly #db: Database;
  /** SQLite takes no lock on the log, so closing this descriptor drops none. */
  readonly #descriptor: number;
  #lastSync: Promise<unknown> = Promise.resolve();
  #nextSync: Promise<void> | undefined;

  /** While `db` is open, no other process can remove the log. */
  constructor(db: Database, path: string) {
    // SQLite opens the log at its first read.
    db.exec(`PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = ${USUAL_MAX_BYTES}; PRAGMA schema_version`);
    this.#db = db;
    this.#descriptor = openSync(`${path}-wal`, 'r+');
  }

  /** Resolves when all that is committed now is on disk. The commits that come during one sync share the next. */
  sync(): Promise<void> {
    if (this.#nextSync) return this.#nextSync;
    this.#nextSync = this.#lastSync.then(() => {
      this.#nextSync = undefined;
      return syncData(this.#descriptor);
    });
    this.#lastSync = this.#nextSync.catch(() => {});
    return this.#nextSync;
  }

  /** SQLite starts the log anew only if nobody wrote while it was copied, which may never happen among busy processes. */
  keepSmall(): void {
    if (fstatSync(this.#descriptor).size > 2 * USUAL_MAX_BYTES) this.#empty();
  }

  async close(): Promise<void> {
    await this.#lastSync;
    // libsql really closes a connection only when its statements are collected as garbage, which may be never.
    this.#empty();
    closeSync(this.#descriptor);
  }

  #empty(): void {
    try {
      this.#db.exec('PRAGMA wal_checkpoint(TRUNCATE)');
    } catch {
      // The file is in use or the disk is full. The commits are safe in the log.
    }
  }
}
