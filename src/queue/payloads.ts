// What a queue keeps in Redis. Queues outlive upgrades, so every version that was released must keep opening.
import { createHash, createHmac } from 'node:crypto';
import { isDate } from 'node:util/types';
import { MailError, toMailError } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import { Email } from '../message/email.js';
import { missingField, type Outgoing, outgoingEmail, stampEmail } from '../message/outgoing.js';
import type { Definition } from '../newsletter/definition.js';
import { restoreDefinition, storeDefinition } from '../newsletter/stored-definition.js';
import type { Row } from '../recipient-list/row.js';
import { isRecord } from '../validation/input.js';
import { enforceLimit } from '../validation/limits.js';

export const VERSION = 1;
/** Redis serves nobody else while it copies a value. */
const MAX_CONTENT_BYTES = 64 * 1024 * 1024;

/** One email, or one newsletter. */
export interface Mailing {
  kind: 'email' | 'newsletter';
  id: string;
}

/** A job only says whose turn it is. Whether to send is up to the mailing's record, so a spare job does no harm. */
export interface JobData extends Mailing {
  version: number;
  /** The reader's `Address.key`, and empty for an email. */
  reader: string;
  /** This is the reader's row, as `packRow` wrote it. */
  row?: string;
}

/** A mailing's content, stored once. */
export interface Payload {
  content: string;
  /** This hash of `content` tells a repeat from another mailing under the same id. */
  digest: string;
  /** What the first enqueue chose, and every attempt keeps. */
  stamp: Stamp;
  /** Tells the unsubscribe secret of the last enqueue from another. Not in `content`, so that the secret can be rotated. */
  secretCheck?: string;
}

export interface Stamp {
  date: string;
  messageId?: string;
}

export async function packEmail(email: Email, date: Date): Promise<Payload> {
  const fields = Email.fieldsOf(email);
  if (!fields.from) throw missingField('from', "is required in a queue, which cannot know a worker's default sender");
  if (fields.to.length + fields.cc.length + fields.bcc.length === 0) {
    throw missingField('to', 'there is no recipient; give to, cc or bcc');
  }
  const { messageId } = stampEmail(fields);
  return pack((await email.inlined()).toJSON(), { date: date.toISOString(), messageId });
}

export async function packNewsletter(definition: Definition, date: Date): Promise<Payload> {
  const payload = pack(await storeDefinition(definition), { date: date.toISOString() });
  return { ...payload, secretCheck: secretCheckOf(definition) };
}

export function unpackEmail({ content, stamp }: Payload): Outgoing {
  const fields = Email.fieldsOf(Email.fromJSON(content));
  return outgoingEmail(stampEmail({ ...fields, date: fields.date ?? stamp.date, messageId: stamp.messageId }));
}

export function unpackNewsletter({ content, stamp, secretCheck }: Payload, secret: string | undefined): Definition {
  const definition = restoreDefinition(JSON.parse(content), secret);
  if (secretCheck !== undefined && secretCheck !== secretCheckOf(definition)) {
    throw new MailError(
      'INVALID_OPTIONS',
      `This worker's unsubscribe secret is not the one with which the newsletter ${quote(definition.id)} was enqueued, ` +
        "so its links and return paths might not work. Give the worker that secret, or enqueue the newsletter again with the worker's.",
    );
  }
  return { ...definition, common: { ...definition.common, date: stamp.date } };
}

export function readJobData(data: unknown): JobData {
  checkVersion(isRecord(data) ? data.version : undefined);
  return data as JobData;
}

export function checkVersion(version: unknown): void {
  if (version === VERSION) return;
  const message = `The queue holds work that is not of version ${VERSION}, the newest that this postwire reads.`;
  throw new MailError('UNSUPPORTED', `${message} It stays in the queue. Upgrade postwire.`);
}

function pack(value: object, stamp: Stamp): Payload {
  const content = JSON.stringify(value);
  const fix = 'Link to large files in place of attaching them, or send it without a queue.';
  enforceLimit('The size of a queued message in bytes', Buffer.byteLength(content), MAX_CONTENT_BYTES, fix);
  return { content, digest: digestOf(content), stamp };
}

/** A short signature, which gives away no more of the secret than the link in any message does. */
function secretCheckOf({ id, unsubscribe }: Definition): string | undefined {
  if (unsubscribe?.secret === undefined) return undefined;
  const signed = JSON.stringify(['postwire', 'secret check', id]);
  return createHmac('sha256', unsubscribe.secret).update(signed).digest().toString('base64url', 0, 6);
}

export function digestOf(text: string): string {
  return createHash('sha256').update(text).digest('base64url');
}

// A row as JSON that keeps what plain JSON would change, so that a worker renders what one machine would.

const MAX_ROW_CHARACTERS = 1_000_000;
const PLAIN_OBJECT = '[object Object]';
/** Starts a string that stands for something else. The next character says for what. */
const MARK = '\0';
const REVIVERS: Record<string, (text: string) => unknown> = {
  s: String,
  n: Number,
  b: BigInt,
  d: (text) => new Date(Number(text)),
};

export function packRow(row: Row): string {
  try {
    const packed = JSON.stringify(row, function (this: Row, name: string, value: unknown): unknown {
      const original = this[name];
      if (isDate(original)) return `${MARK}d${original.getTime()}`;
      if (typeof value === 'bigint') return `${MARK}b${value}`;
      if (typeof value === 'number' && !Number.isFinite(value)) return `${MARK}n${value}`;
      if (typeof value === 'function' || (isRecord(original) && !rendersAlike(original, value))) {
        throw new MailError(
          'INVALID_INPUT',
          `The field ${quote(name)} cannot be stored in a queue. Make it plain data, or leave it out.`,
        );
      }
      return typeof value === 'string' && value.startsWith(MARK) ? `${MARK}s${value}` : value;
    });
    enforceLimit('The length of a queued row', packed.length, MAX_ROW_CHARACTERS, 'Leave out unused fields.');
    return packed;
  } catch (error) {
    throw toMailError(error, 'INVALID_INPUT', 'Cannot store the row');
  }
}

/** A template prints an object's `toString()`, and JSON keeps its `toJSON()` or else its fields. A URL's two agree. */
function rendersAlike(original: object, json: unknown): boolean {
  const { toString } = original as { toString?: unknown };
  const text: unknown = typeof toString === 'function' ? toString.call(original) : PLAIN_OBJECT;
  return json === original ? text === PLAIN_OBJECT : json === text;
}

export function unpackRow(packed: string): Row {
  return JSON.parse(packed, (_, value: unknown) =>
    typeof value === 'string' && value.startsWith(MARK) ? REVIVERS[value[1]!]!(value.slice(2)) : value,
  ) as Row;
}
