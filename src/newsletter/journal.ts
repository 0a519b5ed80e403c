import { appendFileSync } from 'node:fs';
import { type FileHandle, open, realpath, truncate } from 'node:fs/promises';
import { dirname } from 'node:path';
import { MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import { formatEntry, HEADER, readJournal } from './journal-format.js';
import { lockJournal } from './journal-lock.js';
import type { Ledger, Standing } from './ledger.js';

interface Settings {
  path: string;
  id: string;
  durable: boolean;
}

/** A ledger in a file that one process appends to. A run meets each reader once, so it keeps only what earlier runs wrote. */
export class Journal implements Ledger {
  readonly #settings: Settings;
  readonly #file: FileHandle;
  #unlock: (() => void) | undefined;
  #earlier!: (key: string) => Standing | undefined;
  /** A write that failed may have left half a line, so nothing more may follow it. */
  #failure: MailError | undefined;

  static async open(settings: Settings): Promise<Journal> {
    let journal: Journal | undefined;
    try {
      journal = new Journal(settings, await open(settings.path, 'a+', 0o600));
      await journal.#resume();
      return journal;
    } catch (error) {
      await journal?.close();
      throw unwritable(settings.path, error);
    }
  }

  private constructor(settings: Settings, file: FileHandle) {
    this.#settings = settings;
    this.#file = file;
  }

  standingOf(key: string): Standing | undefined {
    return this.#earlier(key);
  }

  claim(key: string): undefined | Promise<undefined> {
    this.#append(formatEntry(this.#settings.id, key, 'sending'));
    return this.#settings.durable ? this.#sync() : undefined;
  }

  settle(key: string, { standing, error }: { standing: Standing; error?: MailError }): void {
    this.#append(formatEntry(this.#settings.id, key, standing, error));
  }

  async close(): Promise<void> {
    // Every claim has been written. An outcome that is lost here leaves its reader in doubt, which is safe.
    await this.#file.datasync().catch(() => {});
    await this.#file.close().catch(() => {});
    this.#unlock?.();
  }

  async #resume(): Promise<void> {
    const { path, id, durable } = this.#settings;
    if (!(await this.#file.stat()).isFile()) throw new Error('it is not a regular file');
    const realPath = await realpath(path);
    this.#unlock = await lockJournal(realPath);
    const { standingOf, wholeBytes } = await readJournal(this.#file, path, id);
    this.#earlier = standingOf;
    if ((await this.#file.stat()).size > wholeBytes) await truncate(realPath, wholeBytes);
    if (wholeBytes === 0) this.#append(HEADER);
    else if ((await this.#file.read(Buffer.alloc(1), 0, 1, wholeBytes - 1)).buffer.toString() !== '\n')
      this.#append('\n');
    if (durable) await syncFolder(dirname(realPath));
  }

  /** Synchronous: once this returns, the line is the kernel's, and survives the death of the process. */
  #append(line: string): void {
    if (this.#failure) throw this.#failure;
    try {
      appendFileSync(this.#file.fd, line);
    } catch (error) {
      throw (this.#failure = unwritable(this.#settings.path, error));
    }
  }

  async #sync(): Promise<undefined> {
    try {
      await this.#file.datasync();
    } catch (error) {
      throw (this.#failure = unwritable(this.#settings.path, error));
    }
  }
}

/** A new file survives a power loss only once its folder has been synced. Windows cannot, and need not. */
async function syncFolder(path: string): Promise<void> {
  if (process.platform === 'win32') return;
  const folder = await open(path);
  await folder.sync().finally(() => folder.close());
}

function unwritable(path: string, cause: unknown): MailError {
  if (cause instanceof MailError) return cause;
  const reason = systemCodeOf(cause) === 'ENOENT' ? 'its folder does not exist' : messageOf(cause);
  return new MailError('FILE_UNREADABLE', `Cannot write the journal ${quote(path, 300)}: ${reason}.`, { cause });
}
