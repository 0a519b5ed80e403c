// An `Email` is a message that has been checked and cannot change. email-fields.ts reads what the caller gave, with
// body.ts, attachment.ts, string-content.ts and header-values.ts. outgoing.ts adds the envelope, and compose.ts turns
// it into bytes with mime-parts.ts. raw.ts does the same for a ready .eml file, and text/ makes the automatic text part.
import { isUint8Array } from 'node:util/types';
import type { Address } from '../address/address.js';
import { type DkimKey, readDkimKeys } from '../dkim/keys.js';
import { base64Size } from '../encoding/base64.js';
import { MailError } from '../errors/mail-error.js';
import { isFieldSet, isRecord, readInput } from '../validation/input.js';
import { asBuffer, bytesOf } from '../wire/content.js';
import { enforceMessageSize } from '../wire/ready-message.js';
import type { Attachment } from './attachment.js';
import type { Alternative, Body } from './body.js';
import { openSource } from './byte-source.js';
import { readBoundary } from './content-type.js';
import { type EmailFields, type EmailInit, readEmailFields } from './email-fields.js';
import type { ListUnsubscribe } from './header-values.js';
import { composeEmail, stampEmail } from './outgoing.js';

/**
 * A message that is valid by construction and immutable. A bad input throws one `INVALID_MESSAGE` with every problem.
 *
 * @example
 * const welcome = new Email({ from: 'shop@example.com', subject: 'Welcome', html: '<p>Hello</p>' });
 * await mailer.send(welcome.with({ to: 'ann@example.net' }));
 */
export class Email {
  declare readonly from: Address | undefined;
  declare readonly sender: Address | undefined;
  declare readonly returnPath: string | undefined;
  declare readonly to: readonly Address[];
  declare readonly cc: readonly Address[];
  declare readonly bcc: readonly Address[];
  declare readonly replyTo: readonly Address[];
  declare readonly subject: string | undefined;
  declare readonly html: Body | undefined;
  /** As given: the automatic text is made only when the message is composed. */
  declare readonly text: Body | false | undefined;
  declare readonly alternatives: readonly Alternative[];
  declare readonly calendar: string | undefined;
  declare readonly attachments: readonly Attachment[];
  declare readonly listUnsubscribe: string | Readonly<ListUnsubscribe> | undefined;
  declare readonly listId: string | undefined;
  declare readonly priority: 'high' | 'normal' | 'low' | undefined;
  /** A copy at each read. */
  declare readonly date: Date | undefined;
  /** In angle brackets, as are `inReplyTo` and `references`. */
  declare readonly messageId: string | undefined;
  declare readonly inReplyTo: string | undefined;
  declare readonly references: readonly string[];
  declare readonly headers: Readonly<Record<string, string | readonly string[]>>;
  readonly #fields: EmailFields;

  constructor(init: EmailInit) {
    const { date } = (this.#fields = readEmailFields(init));
    Object.assign(this, this.#fields);
    if (date) Object.defineProperty(this, 'date', { enumerable: true, get: () => new Date(date) });
    Object.freeze(this);
  }

  /** Reads the text or the parsed value of `toJSON()`. It never reads a file. */
  static fromJSON(json: unknown): Email {
    return new Email(emailInitFromJson(json));
  }

  /** @internal */
  static fieldsOf(email: Email | EmailInit): EmailFields {
    return email instanceof Email ? email.#fields : readEmailFields(email);
  }

  /** A copy with some fields replaced. `undefined` leaves a field as it is, and `null` clears it. */
  with(changes: Partial<EmailInit>): Email {
    if (!isFieldSet(changes)) return new Email(changes);
    const given = Object.entries<unknown>(changes).filter(([, value]) => value !== undefined);
    return new Email({ ...this.#fields, ...Object.fromEntries(given) });
  }

  /** A versioned form to store or queue. With a file or Blob attached, call `inlined()` first. */
  toJSON(): object {
    return emailToJson(this.#fields);
  }

  /** The same email with every attachment in memory. */
  async inlined(): Promise<Email> {
    const attachments: Attachment[] = [];
    let size = 0;
    for (const attachment of this.attachments)
      enforceMessageSize((size += base64Size((await openSource(attachment.source)).size)));
    for (const attachment of this.attachments) attachments.push(await attachment.inlined());
    return this.with({ attachments });
  }

  /** The bytes of an .eml file, which has no Bcc. `boundary` names the outermost MIME boundary. */
  async toEml(options: { dkim?: DkimKey | readonly DkimKey[]; boundary?: string } = {}): Promise<Uint8Array> {
    const { keys, boundary } = readInput(
      'INVALID_OPTIONS',
      'options',
      options,
      { known: ['dkim', 'boundary'] },
      (input) => ({
        keys: readDkimKeys(input),
        boundary: input.parseString('boundary', readBoundary),
      }),
    );
    const content = await composeEmail(stampEmail(this.#fields), keys, boundary);
    return bytesOf(content.segments);
  }
}

/** Users store this format, so every version that was released must keep opening. */
const VERSION = 1;

export function emailToJson(fields: EmailFields): object {
  const plain = JSON.parse(JSON.stringify({ ...fields, attachments: [] })) as Record<string, unknown>;
  const entries = Object.entries({ ...plain, attachments: fields.attachments.map(attachmentToJson) });
  const isEmpty = (value: unknown): boolean => value instanceof Object && Object.keys(value).length === 0;
  return { version: VERSION, ...Object.fromEntries(entries.filter(([, value]) => !isEmpty(value))) };
}

/** The result is plain data that the `Email` constructor has yet to check. */
export function emailInitFromJson(json: unknown): EmailInit {
  const value = typeof json === 'string' ? parse(json) : isUint8Array(json) ? parse(asBuffer(json).toString()) : json;
  if (!isRecord(value) || typeof value.version !== 'number') {
    throw new MailError(
      'INVALID_INPUT',
      'This is not the JSON of an Email, which has a "version" number. For plain fields, use new Email(fields).',
    );
  }
  const { version, ...init } = value;
  if (version !== VERSION) {
    throw new MailError(
      'INVALID_INPUT',
      `This Email JSON is not of version ${VERSION}, the newest that this postwire reads. Upgrade postwire.`,
    );
  }
  return init;
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text.replace(/^\ufeff/, ''));
  } catch (cause) {
    throw new MailError('INVALID_INPUT', 'The text of the Email is not valid JSON.', { cause });
  }
}

function attachmentToJson({ filename, contentType, cid, source }: Attachment): object {
  if (!Buffer.isBuffer(source)) {
    throw new MailError(
      'INVALID_MESSAGE',
      'An email with a file or Blob attached has no JSON form. Use (await email.inlined()).toJSON().',
    );
  }
  return {
    ...(filename && { filename }),
    contentType,
    ...(cid && { cid }),
    encoding: 'base64',
    content: source.toString('base64'),
  };
}
