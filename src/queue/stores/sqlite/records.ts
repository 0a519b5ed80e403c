// The SQL for mailings and their entries. It keeps the rules that ../../store.ts states.
import type { MailError } from '../../../errors/mail-error.js';
import {
  type Counts,
  isPending,
  isWaiting,
  type NewsletterProgress,
  progressOf,
  type QueueItem,
  type QueueOutcome,
  type QueueProgress,
  type QueueStatus,
  STATUSES,
} from '../../outcome.js';
import { checkVersion, type Mailing, type Payload, type Stamp, VERSION } from '../../payloads.js';
import type { AddOptions, Entry, NewReader, OutcomePage, Requeued, Settlement } from '../../store.js';
import { entryOf, messageIdOf, outcomeOf, packError } from '../stored-outcome.js';
import type { Database } from './driver.js';

interface MailingRow extends Counts {
  number: number;
  id: string;
  version: number;
  digest: string;
  stamp: string;
  secretCheck: string | null;
  isCancelled: number;
}

interface EntryRow extends Pick<MailingRow, 'version' | 'digest' | 'stamp' | 'isCancelled'> {
  number: number;
  mailing: number;
  status: QueueStatus;
  attempts: number;
  owner: string | null;
  error: string | null;
}

type ListedRow = Pick<EntryRow, 'status' | 'attempts' | 'error'>;

/** A new mailing stays at least this long without readers, which is time to read the first rows of a slow list. */
const UNUSED_MS = 86_400_000;
const PAGE_ROWS = 500;

/** A mailing that has expired is gone for every purpose, even before a worker has removed it. */
const IS_LIVE = '(expiresAt IS NULL OR expiresAt > ?)';
const IS_NAMED = `mailings.queue = ? AND mailings.kind = ? AND id = ? AND ${IS_LIVE}`;

/** The records of one queue. A method that changes something must run inside a transaction. */
export class Records {
  readonly #db: Database;
  readonly #queue: string;

  constructor(db: Database, queueName: string) {
    this.#db = db;
    this.#queue = queueName;
  }

  open(mailing: Mailing, payload: Payload, { keepMs, retryFailed }: AddOptions): Pick<Payload, 'digest' | 'stamp'> {
    const found = this.#mailing(mailing);
    // A newsletter that never had a reader, such as one whose template failed every row, gives up its id.
    const givesWay =
      mailing.kind === 'newsletter' && found?.digest !== payload.digest && found && !progressOf(found).total;
    if (!found || givesWay) {
      this.#create(mailing, payload, keepMs);
      return payload;
    }
    if (found.digest === payload.digest) {
      this.#db.run(
        'UPDATE mailings SET secretCheck = coalesce(?, secretCheck), isCancelled = ? WHERE number = ?',
        payload.secretCheck ?? null,
        retryFailed ? 0 : found.isCancelled,
        found.number,
      );
    }
    return { digest: found.digest, stamp: JSON.parse(found.stamp) as Stamp };
  }

  add(mailing: Mailing, digest: string, readers: NewReader[], options: AddOptions): number | undefined {
    const found = this.#mailing(mailing);
    if (found?.digest !== digest) return undefined;
    const dueAt = Date.now() + (options.delayMs ?? 0);
    const insert = `INSERT INTO entries (mailing, reader, queue, kind, status, dueAt, fields)
      VALUES (?, ?, ?, ?, 'queued', ?, ?) ON CONFLICT DO NOTHING`;
    const resend = `UPDATE entries SET status = 'queued', attempts = 0, owner = NULL, error = NULL, dueAt = ?, fields = ?
      WHERE mailing = ? AND reader = ? AND status = ?`;
    let [added, failed, inDoubt] = [0, 0, 0];
    for (const { reader, row = null } of readers) {
      if (this.#db.run(insert, found.number, reader, this.#queue, mailing.kind, dueAt, row)) added++;
      else if (options.retryFailed && this.#db.run(resend, dueAt, row, found.number, reader, 'failed')) failed++;
      else if (options.resendInDoubt && this.#db.run(resend, dueAt, row, found.number, reader, 'inDoubt')) inDoubt++;
    }
    const queued = added + failed + inDoubt;
    const count = `UPDATE mailings SET queued = queued + ?, failed = failed - ?, inDoubt = inDoubt - ?, expiresAt = NULL
      WHERE number = ?`;
    if (queued > 0) this.#db.run(count, queued, failed, inDoubt, found.number);
    return queued;
  }

  look(mailing: Mailing, reader: string): Entry | undefined {
    const entry = this.#entry(mailing, reader);
    return entry && entryOf(outcomeOf(mailing.id, reader, entry), entry.digest, entry.stamp, entry.isCancelled === 1);
  }

  payload({ kind, id }: Mailing): Payload | undefined {
    const sql = `SELECT version, digest, stamp, secretCheck, content FROM mailings JOIN contents ON mailing = number
      WHERE ${IS_NAMED}`;
    const found = this.#db.get<MailingRow & { content: string }>(sql, this.#queue, kind, id, Date.now());
    if (!found) return undefined;
    checkVersion(found.version);
    const { content, digest, stamp, secretCheck } = found;
    return { content, digest, stamp: JSON.parse(stamp) as Stamp, secretCheck: secretCheck ?? undefined };
  }

  progress(mailing: Mailing): QueueProgress | undefined {
    const found = this.#mailing(mailing);
    return found && progressOf(found);
  }

  claim(mailing: Mailing, reader: string, owner: string): QueueStatus | undefined {
    const entry = this.#entry(mailing, reader);
    if (!entry || !isWaiting(entry.status)) return entry?.status ?? 'failed';
    this.#change(entry, { status: 'sending', attempts: entry.attempts, owner });
    return undefined;
  }

  settle(mailing: Mailing, reader: string, { status, owner, attempts = 0, error }: Settlement): boolean {
    const entry = this.#entry(mailing, reader);
    if (!entry || entry.status === 'sent') return false;
    if (status === 'abandoned') {
      if (entry.status !== 'sending') return false;
      // The owner stays: if it is only slow, it still knows better.
      this.#change(entry, { status: 'inDoubt', attempts: entry.attempts, owner: entry.owner, error });
      return true;
    }
    const isOpenToIt = isWaiting(entry.status) && (owner === undefined || status === 'inDoubt');
    if (status !== 'sent' && entry.owner !== owner && !isOpenToIt) return false;
    this.#change(entry, { status, attempts: Math.max(entry.attempts, attempts), owner: null, error });
    // Nothing sends a sent email again, so only its outcome needs keeping.
    if (status === 'sent' && mailing.kind === 'email') {
      this.#db.run('DELETE FROM contents WHERE mailing = ?', entry.mailing);
    }
    return true;
  }

  requeue(mailing: Mailing, reader: string, status: QueueStatus): Requeued {
    const entry = this.#entry(mailing, reader);
    if (entry?.status !== status) return 'changed';
    if (status === 'deferred') this.#db.run('UPDATE entries SET dueAt = ? WHERE number = ?', Date.now(), entry.number);
    else this.#change(entry, { status: 'queued', attempts: 0, owner: null });
    return 'queued';
  }

  /** Returns whether there is such a mailing. */
  setCancelled(mailing: Mailing, isCancelled: boolean): boolean {
    const found = this.#mailing(mailing);
    if (found) this.#db.run('UPDATE mailings SET isCancelled = ? WHERE number = ?', Number(isCancelled), found.number);
    return found !== undefined;
  }

  /** Each page looks at a fixed number of readers, however few of them have one of the statuses. */
  page(mailing: Mailing, after = '', statuses: readonly QueueStatus[] = STATUSES): OutcomePage<QueueOutcome> {
    const number = this.#mailing(mailing)?.number ?? 0;
    const end = `SELECT max(reader) AS reader
      FROM (SELECT reader FROM entries WHERE mailing = ? AND reader > ? ORDER BY reader LIMIT ${PAGE_ROWS})`;
    const cursor = this.#db.get<{ reader: string | null }>(end, number, after)!.reader ?? undefined;
    if (cursor === undefined) return { cursor, outcomes: [] };
    const sql = `SELECT reader, status, attempts, error FROM entries
      WHERE mailing = ? AND reader > ? AND reader <= ? AND instr(?, status) ORDER BY reader`;
    const rows = this.#db.all<ListedRow & { reader: string }>(sql, number, after, cursor, statuses.join());
    return { cursor, outcomes: rows.map((row) => outcomeOf(mailing.id, row.reader, row)) };
  }

  /** The emails that have one of the statuses, among those whose keys follow `after`. */
  emails(after = '', statuses: readonly QueueStatus[]): OutcomePage<QueueItem> {
    const sql = `SELECT id, stamp, status, attempts, error FROM mailings CROSS JOIN entries ON mailing = mailings.number
      WHERE mailings.queue = ? AND mailings.kind = 'email' AND id > ? AND id <= ? AND ${IS_LIVE} AND instr(?, status)
      ORDER BY id`;
    const cursor = this.#endOfEmailPage(after);
    if (cursor === undefined) return { cursor, outcomes: [] };
    type Row = ListedRow & Pick<MailingRow, 'id' | 'stamp'>;
    const rows = this.#db.all<Row>(sql, this.#queue, after, cursor, Date.now(), statuses.join());
    const itemOf = (row: Row): QueueItem => ({
      kind: 'email',
      ...outcomeOf(row.id, '', row),
      messageId: messageIdOf(row.stamp),
    });
    return { cursor, outcomes: rows.map(itemOf) };
  }

  /** The counts of one page of the emails whose keys follow `after`. */
  countEmails(after = ''): { cursor: string; counts: Counts } | undefined {
    const cursor = this.#endOfEmailPage(after);
    if (cursor === undefined) return undefined;
    const sql = `SELECT ${STATUSES.map((status) => `total(${status}) AS ${status}`).join()} FROM mailings
      WHERE queue = ? AND kind = 'email' AND id > ? AND id <= ? AND ${IS_LIVE}`;
    return { cursor, counts: this.#db.get<Counts>(sql, this.#queue, after, cursor, Date.now())! };
  }

  newsletters(): NewsletterProgress[] {
    const sql = `SELECT * FROM mailings WHERE queue = ? AND kind = 'newsletter' AND id IS NOT NULL AND ${IS_LIVE}`;
    const rows = this.#db.all<MailingRow>(sql, this.#queue, Date.now());
    return rows.map((row) => ({ id: row.id, isCancelled: row.isCancelled === 1, ...progressOf(row) }));
  }

  #endOfEmailPage(after: string): string | undefined {
    const sql = `SELECT max(id) AS id
      FROM (SELECT id FROM mailings WHERE queue = ? AND kind = 'email' AND id > ? ORDER BY id LIMIT ${PAGE_ROWS})`;
    return this.#db.get<{ id: string | null }>(sql, this.#queue, after)!.id ?? undefined;
  }

  #create({ kind, id }: Mailing, { content, digest, stamp, secretCheck }: Payload, keepMs: number): void {
    const name = [this.#queue, kind, id];
    // An earlier mailing with this id may have too many entries to remove at once.
    this.#db.run('UPDATE mailings SET id = NULL, expiresAt = 0 WHERE queue = ? AND kind = ? AND id = ?', ...name);
    const insert = `INSERT INTO mailings (queue, kind, id, version, digest, stamp, secretCheck, keepMs, expiresAt)
      VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)`;
    const expiresAt = Date.now() + Math.max(keepMs, UNUSED_MS);
    this.#db.run(insert, ...name, VERSION, digest, JSON.stringify(stamp), secretCheck ?? null, keepMs, expiresAt);
    this.#db.run('INSERT INTO contents VALUES (last_insert_rowid(), ?)', content);
  }

  #mailing({ kind, id }: Mailing): MailingRow | undefined {
    const found = this.#db.get<MailingRow>(
      `SELECT * FROM mailings WHERE ${IS_NAMED}`,
      this.#queue,
      kind,
      id,
      Date.now(),
    );
    if (found) checkVersion(found.version);
    return found;
  }

  #entry({ kind, id }: Mailing, reader: string): EntryRow | undefined {
    const sql = `SELECT entries.number, mailing, status, attempts, owner, error, version, digest, stamp, isCancelled
      FROM mailings CROSS JOIN entries ON mailing = mailings.number WHERE ${IS_NAMED} AND reader = ?`;
    const found = this.#db.get<EntryRow>(sql, this.#queue, kind, id, Date.now(), reader);
    if (found) checkVersion(found.version);
    return found;
  }

  /** Changes an entry, and with it its job and its mailing's counts and expiry. */
  #change(entry: EntryRow, to: Pick<EntryRow, 'status' | 'attempts' | 'owner'> & { error?: MailError }): void {
    const { status, attempts, owner, error } = to;
    const now = Date.now();
    const isDone = Number(status === 'sent' || status === 'suppressed');
    const [wasPending, staysPending] = [Number(isPending(entry.status)), Number(isPending(status))];
    const update = `UPDATE entries SET status = ?, attempts = ?, owner = ?, error = ?,
      dueAt = iif(?, coalesce(dueAt, ?), NULL), fields = iif(?, NULL, fields) WHERE number = ?`;
    this.#db.run(
      update,
      status,
      attempts,
      owner,
      error ? packError(error) : null,
      staysPending,
      now,
      isDone,
      entry.number,
    );
    if (status === entry.status) return;
    const count = `UPDATE mailings SET ${entry.status} = ${entry.status} - 1, ${status} = ${status} + 1,
      expiresAt = iif(queued + deferred + sending + ? > 0, NULL, ? + keepMs) WHERE number = ?`;
    this.#db.run(count, staysPending - wasPending, now, entry.mailing);
  }
}
