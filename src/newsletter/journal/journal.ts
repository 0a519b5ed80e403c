// The journal is the file in which a newsletter run records who has been sent to, so that the next run can resume.
// This class is the DeliveryLog over that file. The other parts are format.ts (the lines), file.ts (writing them,
// whatever happens to the file) and lock.ts (one run at a time).
import type { DeliveryDetails, DeliveryLog, DeliveryStatus } from '../../delivery/deliver-once.js';
import type { Reply } from '../../errors/mail-error.js';
import { KeyTable } from '../../recipient-list/key-table.js';
import { JournalFile, unwritable } from './file.js';
import { formatEntry, readEntries, readEntryAt, replyOf } from './format.js';

interface Settings {
  path: string;
  id: string;
  durable: boolean;
  /** How far back `recentSends` goes. */
  recentMs?: number;
}

/** What an earlier run recorded about a reader, besides the status. */
export interface EarlierDetails {
  messageId?: string;
  reply?: Reply;
  errorText?: string;
}

const STATUSES: readonly DeliveryStatus[] = ['sent', 'failed', 'deferred', 'inDoubt'];

/** A run meets each reader only once, so `statusOf` needs only what earlier runs recorded. */
export class Journal implements DeliveryLog {
  /** When earlier runs sent their latest messages, of any issue, in Unix milliseconds. */
  readonly recentSends: number[] = [];
  readonly #settings: Settings;
  readonly #file: JournalFile;
  /** For each reader, one number holds the status and the place of the last line, so that the details stay on disk. */
  readonly #earlier = new KeyTable(6);

  static async open(settings: Settings): Promise<Journal> {
    let file: JournalFile | undefined;
    try {
      file = new JournalFile(settings.path, settings.durable);
      await file.lock();
      const journal = new Journal(settings, file);
      file.resumeAt(await journal.#read());
      return journal;
    } catch (error) {
      await file?.close();
      throw unwritable(settings.path, error);
    }
  }

  private constructor(settings: Settings, file: JournalFile) {
    this.#settings = settings;
    this.#file = file;
  }

  #read(): Promise<number> {
    const { path, id, recentMs } = this.#settings;
    const now = Date.now();
    return readEntries(this.#file.fd, path, ({ id: issue, to, state, at }, offset) => {
      const status = STATUSES.indexOf(state === 'sending' ? 'inDoubt' : state);
      if (issue === id) this.#earlier.set(to, offset * STATUSES.length + status);
      if (!recentMs || state !== 'sending') return;
      const time = Date.parse(String(at));
      // The clock may have been set back since.
      if (time > now - recentMs) this.recentSends.push(Math.min(time, now));
    });
  }

  statusOf(key: string): DeliveryStatus | undefined {
    const value = this.#earlier.get(key);
    return value === undefined ? undefined : STATUSES[value % STATUSES.length];
  }

  /** The details are only for reports, so it returns none if the file has been rewritten or cannot be read. */
  detailsOf(key: string): EarlierDetails {
    const value = this.#earlier.get(key);
    const text = (field: unknown): string | undefined => (typeof field === 'string' ? field : undefined);
    try {
      const entry = value === undefined ? undefined : readEntryAt(this.#file.fd, Math.floor(value / STATUSES.length));
      if (entry?.to !== key || entry.id !== this.#settings.id) return {};
      return { messageId: text(entry.messageId), reply: replyOf(entry), errorText: text(entry.error) };
    } catch {
      return {};
    }
  }

  claim(key: string, messageId?: string): undefined | Promise<undefined> {
    this.#file.append(formatEntry(this.#settings.id, key, 'sending', { messageId }));
    return this.#settings.durable ? this.#file.sync() : undefined;
  }

  record(key: string, outcome: { status: DeliveryStatus } & DeliveryDetails): void {
    this.#file.append(formatEntry(this.#settings.id, key, outcome.status, outcome));
  }

  /** Releases the lock. Throws if the file was lost after the last record, and cannot be put back. */
  close(): Promise<void> {
    return this.#file.close();
  }
}
