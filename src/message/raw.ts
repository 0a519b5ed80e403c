import { isAscii } from 'node:buffer';
import { Address } from '../address/address.js';
import { MailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/wording.js';
import { asBuffer, isBinary } from '../wire/content.js';
import { type HeaderField, splitFields, valueOf } from '../wire/lines.js';
import { enforceHeaderSize, readReadyMessage, toContent } from '../wire/ready-message.js';
import { createMessageId, formatDate } from './header-values.js';
import { type EnvelopeOverride, missingField, type Outgoing } from './outgoing.js';

const GIVE_ENVELOPE = term('envelope', 'pass the "envelope" option');

/** A byte-order mark, empty lines and the separator line of an mbox file are not part of a message. */
const FILE_PREAMBLE = /^(?:\ufeff|\xef\xbb\xbf)?(?:[ \t]*[\r\n])*(?:From [^:\s][^\r\n]*(?:\r\n?|\n))?/;
const LONGEST_PREAMBLE = 2000;

/** Prepares a ready message. Bcc goes into the envelope and out of the header; a missing From, Date or Message-ID is added. */
export function outgoingRaw(eml: unknown, envelope: EnvelopeOverride, defaultFrom: Address | undefined): Outgoing {
  const { header, body } = readReadyMessage(withoutPreamble(eml));
  const fields = readFields(header);
  const find = (name: string): HeaderField | undefined => fields.find((field) => field.name === name);
  const { senders, recipients } = envelopeFieldsOf(fields);
  const from = envelope.from === undefined ? (addressesIn(senders.slice(0, 1))[0] ?? defaultFrom) : envelope.from;
  if (from === undefined) throw missingField('from', phrase`the message has no From; add one, or ${GIVE_ENVELOPE}`);

  const givenId = find('message-id');
  const messageId = givenId ? valueOf(givenId).trim() : createMessageId(from ?? undefined);
  const kept = fields.filter(({ name }) => name !== 'bcc' && name !== 'resent-bcc').map(({ raw }) => raw);
  if (!find('date')) kept.push(`Date: ${formatDate(new Date())}\r\n`);
  if (!givenId) kept.push(`Message-ID: ${messageId}\r\n`);
  const addedFrom = find('from') ? undefined : defaultFrom;
  return {
    messageId,
    from,
    to: envelope.to ?? addressesIn(recipients),
    async compose(keys) {
      const fromField = addedFrom ? (await import('./compose.js')).formatAddressField('From', [addedFrom]) : '';
      const finalHeader = Buffer.concat([Buffer.from(kept.join(''), 'latin1'), Buffer.from(fromField)]);
      const content = toContent(finalHeader, [body], !isAscii(body));
      return keys.length === 0 ? content : (await import('../dkim/sign.js')).sign(content, keys);
    },
  };
}

function withoutPreamble(eml: unknown): unknown {
  const lengthIn = (start: string): number => FILE_PREAMBLE.exec(start)![0].length;
  if (typeof eml === 'string') return eml.slice(lengthIn(eml.slice(0, LONGEST_PREAMBLE)));
  return isBinary(eml) ? asBuffer(eml).subarray(lengthIn(asBuffer(eml).toString('latin1', 0, LONGEST_PREAMBLE))) : eml;
}

function readFields(header: Buffer): HeaderField[] {
  enforceHeaderSize(header.length);
  const fields = splitFields(header);
  if (fields.length > 0 && fields.every(({ name }) => name !== '')) return fields;
  throw new MailError(
    'INVALID_MESSAGE',
    phrase`This is not an .eml message: it must start with "Name: value" lines, up to an empty line.${term('codeOnly', ' sendRaw takes the content of a file, not its path.')}`,
  );
}

/** RFC 5322 §3.6.6: a message that is being resent goes to those in its newest, topmost, block of Resent fields. */
function envelopeFieldsOf(fields: HeaderField[]): { senders: HeaderField[]; recipients: HeaderField[] } {
  const resent = newestResentBlock(fields);
  const isResent = resent.some(({ name }) => name === 'resent-date' || name === 'resent-from');
  const named = (...names: string[]): HeaderField[] =>
    names.flatMap((name) => (name.startsWith('resent-') ? resent : fields).filter((field) => field.name === name));
  const resentRecipients = named('resent-to', 'resent-cc', 'resent-bcc');
  return {
    senders: named('resent-sender', 'resent-from', 'sender', 'from'),
    recipients: isResent ? resentRecipients : [...named('to', 'cc', 'bcc'), ...resentRecipients],
  };
}

function newestResentBlock(fields: HeaderField[]): HeaderField[] {
  const block = new Map<string, HeaderField>();
  for (const field of fields) {
    if (block.has(field.name) || (block.size > 0 && field.name === 'received')) break;
    if (field.name.startsWith('resent-')) block.set(field.name, field);
  }
  return [...block.values()];
}

function addressesIn(fields: HeaderField[]): Address[] {
  return fields.flatMap((field) => {
    try {
      return Address.parseList(Buffer.from(valueOf(field), 'latin1').toString());
    } catch (error) {
      if (!(error instanceof MailError)) throw error;
      throw missingField(field.name, phrase`${error.wording} Mend the header, or ${GIVE_ENVELOPE}.`);
    }
  });
}
