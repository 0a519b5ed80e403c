import { Address } from '../../address/address.js';
import { MailError } from '../../errors/mail-error.js';
import { quote } from '../../errors/wording.js';
import { KeyTable } from '../../newsletter/key-table.js';
import { originOf } from '../../table/row.js';
import { nameOfFile } from '../input/files.js';
import { addressTextOf, openList } from '../input/list.js';

export type Suppress = (address: Address) => boolean;

export async function readSuppression(paths: readonly string[] = []): Promise<Suppress> {
  const keys = new KeyTable();
  for (const path of paths) {
    for await (const row of (await openList(path, {})).rows) {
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
