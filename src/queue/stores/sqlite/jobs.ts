// The SQL with which workers share out the jobs. A job is an entry with a `dueAt`, and is in the hand of its `worker`.
import type { JobData, Mailing } from '../../payloads.js';
import type { Database } from './driver.js';

export interface Job {
  number: number;
  data: JobData;
}

export interface OtherWorker {
  id: string;
  /** Whether it has shown no sign of life for longer than its `stalledAfterMs`. An idle worker shows none. */
  isSilent: number;
  hasJobs: number;
}

interface JobRow extends Pick<JobData, 'id' | 'version' | 'reader'> {
  number: number;
  fields: string | null;
}

/** Emails go first, so that none waits behind a list. */
const KINDS: Mailing['kind'][] = ['email', 'newsletter'];
/** These are the terms of the index `due`, so the next job is found as quickly among millions as among ten. */
const IS_FREE = 'entries.queue = ? AND entries.kind = ? AND dueAt IS NOT NULL AND worker IS NULL';

/** The jobs of one queue, as one worker sees them. */
export class Jobs {
  readonly #queue: string;
  readonly #worker: string;
  readonly #stalledAfterMs: number;

  constructor(queueName: string, workerId: string, stalledAfterMs: number) {
    this.#queue = queueName;
    this.#worker = workerId;
    this.#stalledAfterMs = stalledAfterMs;
  }

  /** The time at which the next job is due, which is `Infinity` if there is none. */
  nextDueAt(db: Database): number {
    const sql = `SELECT dueAt FROM entries WHERE ${IS_FREE} ORDER BY dueAt LIMIT 1`;
    return Math.min(...KINDS.map((kind) => db.get<{ dueAt: number }>(sql, this.#queue, kind)?.dueAt ?? Infinity));
  }

  take(db: Database, count: number): Job[] {
    const sql = `SELECT entries.number, id, version, reader, fields
      FROM entries CROSS JOIN mailings ON mailings.number = mailing WHERE ${IS_FREE} AND dueAt <= ? ORDER BY dueAt LIMIT ?`;
    const jobs: Job[] = [];
    for (const kind of KINDS) {
      for (const found of db.all<JobRow>(sql, this.#queue, kind, Date.now(), count - jobs.length)) {
        const { number, id, version, reader, fields } = found;
        db.run('UPDATE entries SET worker = ? WHERE number = ?', this.#worker, number);
        jobs.push({ number, data: { version, kind, id, reader, row: fields ?? undefined } });
      }
    }
    if (jobs.length > 0) this.showLife(db);
    return jobs;
  }

  /** Without a delay, a job that is still pending keeps its place in the line. */
  putBack(db: Database, { number }: Job, delayMs: number | undefined): void {
    const sql = `UPDATE entries SET worker = NULL, dueAt = iif(dueAt IS NULL, NULL, coalesce(?, dueAt))
      WHERE number = ? AND worker = ?`;
    db.run(sql, delayMs ? Date.now() + Math.ceil(delayMs) : null, number, this.#worker);
  }

  showLife(db: Database): void {
    db.run('INSERT OR REPLACE INTO workers VALUES (?, ?)', this.#worker, Date.now() + this.#stalledAfterMs);
  }

  otherWorkers(db: Database): OtherWorker[] {
    const sql = `SELECT id, stalledAt < ? AS isSilent, EXISTS (SELECT 1 FROM entries WHERE worker = id) AS hasJobs
      FROM workers WHERE id != ?`;
    return db.all<OtherWorker>(sql, Date.now(), this.#worker);
  }
}

/** Whoever takes such a job next finds any claim that the worker left, and reports it in doubt. */
export function freeJobsOf(db: Database, workerId: string): void {
  db.run('UPDATE entries SET worker = NULL WHERE worker = ?', workerId);
}

export function removeWorker(db: Database, workerId: string): void {
  freeJobsOf(db, workerId);
  db.run('DELETE FROM workers WHERE id = ?', workerId);
}
