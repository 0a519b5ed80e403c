import { Address } from '../address/address.js';
import { isRecord } from '../checking/input.js';
import { amend, MailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/phrase.js';
import { listColumns } from '../table/columns.js';
import { originOf, type Row } from '../table/row.js';

/** A row whose address is good. */
export interface Reader {
  row: Row;
  address: Address;
}

/** Throws `INVALID_ADDRESS`. */
export function readerOf(row: Row): Reader {
  if (!isRecord(row))
    throw new MailError('INVALID_ADDRESS', "A row must be an object, such as { email: 'ann@example.net' }.");
  const { email, name } = row;
  if (email === undefined) {
    throw new MailError(
      'INVALID_ADDRESS',
      `The row has no "email", only ${listColumns(Object.keys(row)) || 'nothing'}.`,
    );
  }
  const address = Address.parse((email ?? '') as string);
  const displayName = typeof name === 'string' ? onOneLine(name) : '';
  return { row, address: displayName ? Address.parse({ name: displayName, address: address.address }) : address };
}

/** A line break in a cell is no reason to leave a reader out, and must not start a header. */
export function onOneLine(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029]+/gu, ' ').trim();
}

/** The error with the row's line before its message, if the row came from a file. */
export function atLineOf(row: Row, error: MailError): MailError {
  const line = originOf(row)?.line;
  return line === undefined ? error : amend(error, {}, phrase`${term('line', `Line ${line}: `)}${error.wording}`);
}
