// The journal is the file in which a newsletter run records who has been sent to, so that the next run can resume.
// This class is the Ledger over that file. The other parts are journal-format.ts (the lines), journal-file.ts
// (writing them, whatever happens to the file), journal-lock.ts (one run at a time) and journal-errors.ts.
import type { MailError } from '../errors/mail-error.js';
import { unwritable } from './journal-errors.js';
import { JournalFile } from './journal-file.js';
import { formatEntry, readJournal } from './journal-format.js';
import type { Ledger, Standing } from './ledger.js';

interface Settings {
  path: string;
  id: string;
  durable: boolean;
}

/** A run meets each reader only once, so `standingOf` needs only what earlier runs recorded. */
export class Journal implements Ledger {
  readonly #settings: Settings;
  readonly #file: JournalFile;
  readonly #earlier: (key: string) => Standing | undefined;

  static async open(settings: Settings): Promise<Journal> {
    const { path, id, durable } = settings;
    let file: JournalFile | undefined;
    try {
      file = new JournalFile(path, durable);
      await file.lock();
      const { standingOf, wholeBytes } = await readJournal(file.fd, path, id);
      file.resumeAt(wholeBytes);
      return new Journal(settings, file, standingOf);
    } catch (error) {
      await file?.close();
      throw unwritable(path, error);
    }
  }

  private constructor(settings: Settings, file: JournalFile, earlier: (key: string) => Standing | undefined) {
    this.#settings = settings;
    this.#file = file;
    this.#earlier = earlier;
  }

  standingOf(key: string): Standing | undefined {
    return this.#earlier(key);
  }

  claim(key: string): undefined | Promise<undefined> {
    this.#file.append(formatEntry(this.#settings.id, key, 'sending'));
    return this.#settings.durable ? this.#file.sync() : undefined;
  }

  settle(key: string, { standing, error }: { standing: Standing; error?: MailError }): void {
    this.#file.append(formatEntry(this.#settings.id, key, standing, error));
  }

  /** Releases the lock. Throws if the file was lost after the last record, and cannot be put back. */
  close(): Promise<void> {
    return this.#file.close();
  }
}
