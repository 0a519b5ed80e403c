import type { Address } from '../address/address.js';
import { isFieldSet, readInput, withoutUndefined } from '../checking/input.js';
import { bytesOf } from '../content/content.js';
import { enforceMessageSize } from '../content/ready-message.js';
import { type DkimKey, readDkimKeys } from '../dkim/keys.js';
import { base64Size } from '../encoding/base64.js';
import type { Attachment } from './attachment.js';
import type { Alternative, Body } from './body.js';
import { readBoundary } from './boundary.js';
import { openSource } from './byte-source.js';
import { type EmailFields, type EmailInit, readEmailFields } from './email-fields.js';
import { emailInitFromJson, emailToJson } from './email-json.js';
import type { ListUnsubscribe } from './list-fields.js';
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

  /** A copy with some fields replaced. */
  with(changes: Partial<EmailInit>): Email {
    if (!isFieldSet(changes)) return new Email(changes);
    return new Email({ ...this.#fields, ...withoutUndefined(changes) });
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
