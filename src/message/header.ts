import { type Address, wireFormOf } from '../address/address.js';
import { foldField, phraseTokens, roomAfter, textTokens } from '../encoding/header-text.js';
import { formatCustomHeaders } from './custom-headers.js';
import { formatDate } from './date.js';
import { formatListId, formatListUnsubscribe } from './list-fields.js';
import type { StampedEmail } from './email-fields.js';

const PRIORITY_FIELDS = {
  high: 'X-Priority: 1 (Highest)\r\nImportance: high\r\n',
  normal: '',
  low: 'X-Priority: 5 (Lowest)\r\nImportance: low\r\n',
};

/** Every field of a message but those of its content. */
export function formatHeader(email: StampedEmail): string {
  const { subject, inReplyTo, listId, listUnsubscribe } = email;
  // RFC 5322 §3.6.4: the parent goes last.
  const references = inReplyTo ? [...email.references.filter((id) => id !== inReplyTo), inReplyTo] : email.references;
  return [
    formatAddressField('From', [email.from]),
    email.sender && formatAddressField('Sender', [email.sender]),
    email.to.length + email.cc.length > 0 ? formatAddressField('To', email.to) : 'To: undisclosed-recipients:;\r\n',
    formatAddressField('Cc', email.cc),
    formatAddressField('Reply-To', email.replyTo),
    subject !== undefined && foldField('Subject', textTokens(subject, roomAfter('Subject'))),
    `Date: ${formatDate(new Date(email.date))}\r\nMessage-ID: ${email.messageId}\r\n`,
    inReplyTo && `In-Reply-To: ${inReplyTo}\r\n`,
    references.length > 0 && foldField('References', references),
    listId && formatListId(listId),
    listUnsubscribe && formatListUnsubscribe(listUnsubscribe),
    PRIORITY_FIELDS[email.priority ?? 'normal'],
    formatCustomHeaders(email.headers),
    'MIME-Version: 1.0\r\n',
  ]
    .filter(Boolean)
    .join('');
}

export function formatAddressField(name: string, addresses: readonly Address[]): string {
  if (addresses.length === 0) return '';
  const tokens: string[] = [];
  for (const address of addresses) {
    if (tokens.length > 0) tokens[tokens.length - 1] += ',';
    if (address.name === undefined) tokens.push(wireFormOf(address));
    else {
      for (const token of phraseTokens(address.name, tokens.length === 0 ? roomAfter(name) : undefined))
        tokens.push(token);
      tokens.push(`<${wireFormOf(address)}>`);
    }
  }
  return foldField(name, tokens);
}
