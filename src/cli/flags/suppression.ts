import { type Stats, statSync } from 'node:fs';
import type { Address } from '../../address/address.js';
import { fileUnreadable, MailError } from '../../errors/mail-error.js';
import { explainProblem } from '../../recipient-list/read-recipients.js';
import { isRegularFile } from '../../recipient-list/snapshot.js';
import { Entries, keyOfList } from '../../suppression/entries.js';
import {
  isSameVersion,
  ListFile,
  readOwnFormat,
  startsAsOwnFormat,
  waitUntilSaved,
} from '../../suppression/list-file.js';
import { readOtherFormat } from '../../suppression/other-formats.js';
import { isStandardInput, nameOfFile } from '../files.js';
import { counted, note } from '../terminal.js';
import { inTermsOfFile, takeSnapshot } from './list.js';

const NAME_ONE_COLUMN = 'Give one column of addresses, and only that, the header "Email"';

/** The flags for a list's layout do not apply to a suppression file, so the fix is to change the file. */
const WORDINGS = {
  list: 'the suppression file',
  'emailColumn.choose': NAME_ONE_COLUMN,
  'emailColumn.name': NAME_ONE_COLUMN,
  delimiter: 'Save it with commas',
  encoding: '',
  sheet: 'Save each as a file of its own',
};

/**
 * Asks the files of `--suppress`, and reads one again when it changes. While one cannot be read, nobody is mailed.
 * An entry of a `SuppressionList` for a single list counts if that is `listId`, or if no `listId` is known.
 */
export async function watchSuppression(
  paths: readonly string[],
  listId?: string,
): Promise<(address: Address) => Promise<boolean>> {
  const list = listId === undefined ? undefined : keyOfList(listId);
  const files = paths.map((path) => new WatchedFile(path));
  for (const file of files) await file.entries();
  return async ({ key }) => {
    for (const file of files) {
      const entries = await file.entries();
      if (list === undefined ? entries.suppressesForAnyList(key) : entries.suppresses(key, list)) return true;
    }
    return false;
  };
}

class WatchedFile {
  readonly #path: string;
  /** A pipe is read only once. */
  readonly #isWatched: boolean;
  #stats: Stats | undefined;
  #reading: Promise<Entries> | undefined;
  /** A `SuppressionList` may grow with every reader, so only its new lines are read. */
  #listFile: ListFile | undefined;

  constructor(path: string) {
    this.#path = path;
    this.#isWatched = !isStandardInput(path) && isRegularFile(path);
  }

  /** Costs one `stat` while the file stays as it is. */
  entries(): Promise<Entries> {
    const stats = this.#isWatched ? statOf(this.#path) : undefined;
    if (!this.#reading || !isSameVersion(stats, this.#stats)) {
      const earlier = this.#reading;
      const readAgain = (): Promise<Entries> => this.#readAgain();
      this.#stats = stats;
      this.#reading = (earlier ? earlier.then(readAgain, readAgain) : this.#read(true)).catch((error: unknown) => {
        this.#listFile = undefined;
        const explained = explainProblem(error, this.#path);
        throw inTermsOfFile(
          explained instanceof MailError ? explained : fileUnreadable(this.#path, error),
          this.#path,
          WORDINGS,
        );
      });
    }
    return this.#reading;
  }

  async #readAgain(): Promise<Entries> {
    if (this.#listFile && (await this.#listFile.readAppended())) return this.#listFile.entries;
    await waitUntilSaved(this.#path);
    return this.#read(false);
  }

  async #read(isFirst: boolean): Promise<Entries> {
    const name = `the suppression file ${nameOfFile(this.#path)}`;
    const warn = (text: string): void => (isFirst ? note(`Warning: ${name} ${text}`, 'yellow') : undefined);
    const snapshot = await takeSnapshot(this.#path);
    this.#listFile = undefined;
    try {
      if (await startsAsOwnFormat(snapshot)) {
        if (!this.#isWatched) return await readOwnFormat(snapshot);
        this.#listFile = new ListFile(this.#path);
        await this.#listFile.refresh();
        return this.#listFile.entries;
      }
      const { entries, count, isReport, lacksNextPage } = await readOtherFormat(snapshot, this.#path);
      if (count === 0) warn('has no addresses.');
      if (isReport)
        warn(
          `is the report of an earlier run. Everybody in it is skipped (${counted(count, 'row')}), also those who were sent to.`,
        );
      if (lacksNextPage) warn('ends with a NextToken, so it lacks the later pages. Fetch them and append them to it.');
      return entries;
    } catch (error) {
      if (!(error instanceof MailError) || error.diagnosis.reason !== 'empty') throw error;
      warn('has no addresses.');
      return new Entries();
    } finally {
      snapshot.close();
    }
  }
}

function statOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    // Reading it will tell why.
    return undefined;
  }
}
