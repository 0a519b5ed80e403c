import { isAscii } from 'node:buffer';
import { Address, type AddressInput } from '../address/address.js';
import { MailError, type Reply } from '../errors/mail-error.js';
import { readInput } from '../validation/input.js';
import { enforceServerSize } from '../validation/limits.js';
import { readReadyMessage, toContent } from '../wire/ready-message.js';
import { mailCommand, needsSmtpUtf8, rcptCommand, require8BitMime } from './commands.js';
import { isPositive, recipientsRefused, refusal } from './failures.js';
import { openSession } from './handshake.js';
import { CONNECTION_SHAPE, type ConnectionOptions, readConnectionSettings } from './options.js';
import { maxMessageBytesOf, type Session } from './session.js';
import { messageRefused, readFinalReply, Upload, uploadUpToCommit } from './upload.js';

const CONNECTING = Symbol('SmtpClient');

/**
 * One SMTP session, verb by verb. A refusal throws with its `reply`, and a verb out of order throws before anything is written.
 *
 * @example
 * await using client = await SmtpClient.connect({ host: 'smtp.example.com', auth });
 * await client.mail('shop@example.com');
 * await client.rcpt('ann@example.net');
 * await client.data(eml);
 */
export class SmtpClient implements AsyncDisposable {
  /** What the server offers, by keyword in upper case, with its parameters. */
  readonly extensions: ReadonlyMap<string, readonly string[]>;
  readonly encrypted: boolean;
  readonly #session: Session;
  /** Present from an accepted MAIL until the transaction ends. */
  #transaction: { isUtf8: boolean; accepted: Address[] } | undefined;
  #isBusy = false;

  private constructor(permit: symbol, session: Session) {
    if (permit !== CONNECTING)
      throw new MailError('INVALID_OPTIONS', 'Make an SmtpClient with SmtpClient.connect(), not with new.');
    this.#session = session;
    this.extensions = new Map(session.extensions);
    this.encrypted = session.connection.isEncrypted;
  }

  /** Connects, reads the greeting, says EHLO, encrypts and logs in. `signal` covers these steps; later, use `close()`. */
  static async connect(options: ConnectionOptions & { signal?: AbortSignal }): Promise<SmtpClient> {
    const shape = { ...CONNECTION_SHAPE, known: [...CONNECTION_SHAPE.known, 'signal'] };
    const { settings, signal } = readInput('INVALID_OPTIONS', 'options', options, shape, (input) => ({
      settings: readConnectionSettings(input),
      signal: input.signal(),
    }));
    return new SmtpClient(CONNECTING, await openSession(settings, signal));
  }

  /**
   * Starts a transaction. `null` or `''` is the empty sender of a bounce.
   * `utf8` declares SMTPUTF8, for a recipient or header beyond ASCII, and `eightBit` declares BODY=8BITMIME.
   */
  mail(from: AddressInput | null, options: { utf8?: boolean; eightBit?: boolean } = {}): Promise<Reply> {
    return this.#run(async ({ connection }) => {
      if (this.#transaction) throw outOfOrder('mail() comes after data() or reset() has ended the open transaction.');
      const declared = readInput('INVALID_OPTIONS', 'options', options, { known: ['utf8', 'eightBit'] }, (input) => ({
        hasUtf8Header: input.boolean('utf8') ?? false,
        has8BitBody: input.boolean('eightBit') ?? false,
      }));
      const sender = from === null || from === '' ? null : Address.parse(from);
      const reply = await connection.command(mailCommand(this.#session, { from: sender, to: [] }, declared));
      if (!isPositive(reply))
        throw refusal('SENDER_REJECTED', connection, `the sender ${sender?.address ?? '<>'}`, reply);
      this.#transaction = { isUtf8: declared.hasUtf8Header || needsSmtpUtf8(sender), accepted: [] };
      return reply;
    });
  }

  /** Adds a recipient. After a refusal the transaction stays open. */
  rcpt(to: AddressInput): Promise<Reply> {
    return this.#run(async ({ connection }) => {
      if (!this.#transaction) throw outOfOrder('rcpt() comes after mail().');
      const recipient = Address.parse(to);
      if (needsSmtpUtf8(recipient) && !this.#transaction.isUtf8) {
        throw new MailError(
          'UNSUPPORTED',
          `${recipient.address} needs SMTPUTF8. Start with mail(from, { utf8: true }).`,
        );
      }
      const reply = await connection.command(rcptCommand(recipient));
      if (reply.code >= 400)
        throw recipientsRefused(connection, [{ address: recipient.address, reply, retryable: reply.code < 500 }]);
      if (!isPositive(reply)) throw refusal('RECIPIENTS_REJECTED', connection, 'RCPT', reply);
      this.#transaction.accepted.push(recipient);
      return reply;
    });
  }

  /** Sends a whole message as it is, but for line ends and dot-stuffing. An error may be `maybeDelivered`. */
  data(eml: Uint8Array | string): Promise<Reply> {
    return this.#run(async ({ connection, extensions, finalReplyMs }) => {
      const accepted = this.#transaction?.accepted ?? [];
      if (accepted.length === 0) throw outOfOrder('data() comes after mail() and an accepted rcpt().');
      const { header, body } = readReadyMessage(eml);
      const content = toContent(header, [body], !isAscii(body));
      if (content.has8BitBody) require8BitMime(this.#session);
      enforceServerSize(content.size, maxMessageBytesOf(extensions), connection.server);
      const reply = await connection.command('DATA');
      if (reply.code !== 354) throw messageRefused(connection, reply);
      this.#transaction = undefined;
      const upload = new Upload(connection, content, false);
      await uploadUpToCommit(connection, upload);
      connection.throwIfDestroyed();
      return readFinalReply(connection, upload.commit(finalReplyMs), accepted);
    });
  }

  /** Ends the open transaction, if there is one. */
  reset(): Promise<Reply> {
    return this.#run(async () => {
      const reply = await this.#say('RSET');
      this.#transaction = undefined;
      return reply;
    });
  }

  noop(): Promise<Reply> {
    return this.#run(() => this.#say('NOOP'));
  }

  /** Says QUIT and closes. It does not fail when the server is rude or gone. */
  async quit(): Promise<void> {
    if (!this.#session.connection.failure) await this.#run((session) => session.quit());
  }

  /** Cuts the connection at once. A verb that is under way fails. */
  close(): void {
    this.#session.connection.destroy();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#isBusy) this.close();
    else await this.quit();
  }

  async #say(verb: string): Promise<Reply> {
    const { connection } = this.#session;
    const reply = await connection.command(verb);
    if (!isPositive(reply))
      throw refusal(reply.code === 421 ? 'CONNECTION_LOST' : 'UNSUPPORTED', connection, verb, reply);
    return reply;
  }

  async #run<T>(verb: (session: Session) => Promise<T>): Promise<T> {
    const { connection } = this.#session;
    connection.throwIfDestroyed();
    if (this.#isBusy) throw outOfOrder('await each verb before the next.');
    this.#isBusy = true;
    try {
      return await verb(this.#session);
    } catch (error) {
      if (error instanceof MailError && error.code === 'PROTOCOL_VIOLATION') connection.destroy();
      throw error;
    } finally {
      this.#isBusy = false;
    }
  }
}

function outOfOrder(rule: string): MailError {
  return new MailError('INVALID_INPUT', `Out of order: ${rule}`);
}
