// The journal is the file in which a newsletter run records who has been sent to, so that the next run can resume.
// This class is the DeliveryLog over that file. The other parts are format.ts (the lines), file.ts (writing them,
// whatever happens to the file) and lock.ts (one run at a time).
import type { DeliveryLog, DeliveryStatus } from '../../delivery/deliver-once.js';
import type { MailError } from '../../errors/mail-error.js';
import { JournalFile, unwritable } from './file.js';
import { formatEntry, readJournal } from './format.js';

interface Settings {
  path: string;
  id: string;
  durable: boolean;
}

/** A run meets each reader only once, so `statusOf` needs only what earlier runs recorded. */
export class Journal implements DeliveryLog {
  readonly #settings: Settings;
  readonly #file: JournalFile;
  readonly #earlier: (key: string) => DeliveryStatus | undefined;

  static async open(settings: Settings): Promise<Journal> {
    const { path, id, durable } = settings;
    let file: JournalFile | undefined;
    try {
      file = new JournalFile(path, durable);
      await file.lock();
      const { statusOf, wholeBytes } = await readJournal(file.fd, path, id);
      file.resumeAt(wholeBytes);
      return new Journal(settings, file, statusOf);
    } catch (error) {
      await file?.close();
      throw unwritable(path, error);
    }
  }

  private constructor(settings: Settings, file: JournalFile, earlier: (key: string) => DeliveryStatus | undefined) {
    this.#settings = settings;
    this.#file = file;
    this.#earlier = earlier;
  }

  statusOf(key: string): DeliveryStatus | undefined {
    return this.#earlier(key);
  }

  claim(key: string): undefined | Promise<undefined> {
    this.#file.append(formatEntry(this.#settings.id, key, 'sending'));
    return this.#settings.durable ? this.#file.sync() : undefined;
  }

  record(key: string, { status, error }: { status: DeliveryStatus; error?: MailError }): void {
    this.#file.append(formatEntry(this.#settings.id, key, status, error));
  }

  /** Releases the lock. Throws if the file was lost after the last record, and cannot be put back. */
  close(): Promise<void> {
    return this.#file.close();
  }
}
