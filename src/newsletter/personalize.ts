import { hash } from 'node:crypto';
import { Address } from '../address/address.js';
import { amend, MailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/wording.js';
import type { EmailFields } from '../message/email-fields.js';
import { Email } from '../message/email.js';
import { createMessageId, splitListId } from '../message/header-values.js';
import { listColumns } from '../recipient-list/columns.js';
import { originOf, type Row } from '../recipient-list/row.js';
import type { PersonalizedMessage } from '../template/newsletter-encoder.js';
import { isRecord } from '../validation/input.js';
import { checkListUnsubscribe, type Definition } from './definition.js';
import { createUnsubscribeToken } from './unsubscribe.js';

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
function onOneLine(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029]+/gu, ' ').trim();
}

/** The error with the row's line before its message, if the row came from a file. */
export function atLineOf(row: Row, error: MailError): MailError {
  const line = originOf(row)?.line;
  return line === undefined ? error : amend(error, {}, phrase`${term('line', `Line ${line}: `)}${error.wording}`);
}

export function personalize(definition: Definition, reader: Reader): PersonalizedMessage {
  const { id, common } = definition;
  const { row, address } = reader;
  const supplied: Row = { email: address.address };
  if (row.name === undefined && address.name !== undefined) supplied.name = address.name;
  const listUnsubscribe = addUnsubscribeLink(definition, reader, supplied);
  const subject = onOneLine(definition.subject.merge(row, supplied).join(''));
  // The same in every run, so that mailboxes that drop repeats can drop a copy that was resent in doubt.
  const unique = hash('sha256', JSON.stringify([id, address.key])).slice(0, 32);
  return {
    fields: { ...common, to: [address], subject, listUnsubscribe, messageId: createMessageId(common.from, unique) },
    html: definition.html?.merge(row, supplied),
    text: definition.text?.merge(row, supplied),
  };
}

export function toEmail({ fields, html, text }: PersonalizedMessage): Email {
  return new Email({ ...fields, html: html?.join(''), text: text?.join('') });
}

/** Throws if a template needs a field that `columns`, a row with all of the list's fields, lacks. */
export function checkColumns({ subject, html, text, unsubscribe }: Definition, columns: Row): void {
  const supplied = unsubscribe?.secret ? ['token'] : [];
  unsubscribe?.url.checkColumns(columns, supplied);
  if (unsubscribe) supplied.push('unsubscribe_url');
  if (typeof columns.email === 'string' && columns.email.includes('<')) supplied.push('name');
  for (const template of [subject, html, text]) template?.checkColumns(columns, supplied);
}

function addUnsubscribeLink(
  { id, common, unsubscribe }: Definition,
  { row, address }: Reader,
  supplied: Row,
): EmailFields['listUnsubscribe'] {
  if (!unsubscribe) return undefined;
  const { mailto, secret, oneClick } = unsubscribe;
  if (secret !== undefined) {
    supplied.token = createUnsubscribeToken(
      { address, listId: splitListId(common.listId!).id, newsletterId: id },
      secret,
    );
  }
  const url = unsubscribe.url.merge(row, supplied).join('').trim();
  if (/^https?%3A/i.test(url)) {
    throw new MailError(
      'INVALID_MESSAGE',
      phrase`A value in ${term('unsubscribe.url')} is percent-encoded. For a field that holds the URL itself, write {{ field | raw }}.`,
    );
  }
  supplied.unsubscribe_url = url;
  return checkListUnsubscribe({ url, mailto, oneClick: oneClick ?? /^https:/i.test(url) });
}
