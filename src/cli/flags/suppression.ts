import { statSync } from 'node:fs';
import { Address } from '../../address/address.js';
import { MailError } from '../../errors/mail-error.js';
import { quote } from '../../errors/wording.js';
import { KeyTable } from '../../recipient-list/key-table.js';
import { originOf } from '../../recipient-list/row.js';
import { nameOfFile } from '../files.js';
import { note } from '../terminal.js';
import { addressTextOf, openList } from './list.js';

const NAME_ONE_COLUMN = 'Give one column of addresses, and only that, the header "Email"';

/** The flags for a list's layout do not apply to a suppression file, so the fix is to change the file. */
const WORDINGS = {
  list: 'the suppression file',
  'emailColumn.choose': NAME_ONE_COLUMN,
  'emailColumn.name': NAME_ONE_COLUMN,
  delimiter: 'Save it with commas',
  encoding: '',
};

export type Suppress = (address: Address) => boolean;

export async function readSuppression(paths: readonly string[] = []): Promise<Suppress> {
  const keys = new KeyTable();
  for (const path of paths) {
    const { rows, count } = await openList(path, {}, WORDINGS);
    if (count === 0) note(`Warning: the suppression file ${nameOfFile(path)} has no addresses.`, 'yellow');
    for await (const row of rows) {
      const text = addressTextOf(row);
      const address = Address.tryParse(text);
      if (address) keys.set(address.key, 1);
      else if (text.trim() !== '') {
        // Passing over it could mail somebody who asked to leave.
        const where = `Line ${originOf(row)?.line} of the suppression file ${nameOfFile(path)}`;
        throw new MailError('INVALID_INPUT', `${where} is not one address: ${quote(text)}. Mend or remove it.`);
      }
    }
  }
  return ({ key }) => Boolean(keys.get(key));
}

/** A worker outlives changes to the files, so this rereads them. While one cannot be read, nobody is mailed. */
export async function watchSuppression(paths: readonly string[]): Promise<(address: Address) => Promise<boolean>> {
  const stampNow = (): string => paths.map(stampOf).join();
  let stamp = stampNow();
  let reading = readSuppression(paths);
  await reading;
  return async (address) => {
    const latest = stampNow();
    if (latest !== stamp) [stamp, reading] = [latest, readSuppression(paths)];
    return (await reading)(address);
  };
}

/** A pipe has none, so it is read only once. */
function stampOf(path: string): string {
  const stats = statSync(path, { throwIfNoEntry: false });
  return stats?.isFile() ? `${stats.ino} ${stats.size} ${stats.ctimeMs}` : '';
}
