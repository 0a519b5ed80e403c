import { hash } from 'node:crypto';
import { MailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/phrase.js';
import { Email } from '../message/email.js';
import type { EmailFields } from '../message/email-fields.js';
import { createMessageId } from '../message/identifiers.js';
import { splitListId } from '../message/list-fields.js';
import type { Row } from '../table/row.js';
import { checkListUnsubscribe, type Definition } from './definition.js';
import type { Merged } from './merged.js';
import { onOneLine, type Reader } from './reader.js';
import { createUnsubscribeToken } from './unsubscribe-token.js';

/** One reader's copy of a newsletter, not yet encoded. */
export interface Letter {
  /** All but the bodies. */
  fields: Definition['common'] & { messageId: string };
  html: Merged | undefined;
  text: Merged | undefined;
}

export function writeLetter(definition: Definition, reader: Reader): Letter {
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

export function letterToEmail({ fields, html, text }: Letter): Email {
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
