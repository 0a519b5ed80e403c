import { readSignalOption } from '../checking/input.js';
import { MailError } from '../errors/mail-error.js';
import type { EmailInit } from '../message/email-fields.js';
import type { Email } from '../message/email.js';
import { outgoingRaw } from '../message/raw.js';
import { Dispatcher } from './dispatcher.js';
import { type MailerOptions, readMailerSettings } from './options.js';
import { sendMany, type SendResult, toOutgoing } from './send-many.js';
import { readSendOptions, type SendOptions } from './send-options.js';
import type { Receipt } from './tally.js';

/**
 * Sends emails over connections that it opens, keeps alive and replaces by itself. Make one and share it.
 *
 * @example
 * const mailer = new Mailer({ host: 'smtp.example.com', auth: { user, password }, from: 'shop@example.com' });
 * await mailer.send({ to: 'ann@example.net', subject: 'Hello', html: '<p>Hello</p>' });
 * await mailer.disconnect();
 */
export class Mailer implements AsyncDisposable {
  readonly #dispatcher: Dispatcher;

  constructor(options: MailerOptions);
  /** `smtp://user:password@host:587` for STARTTLS, `smtps://…` for TLS, or `smtp://localhost:1025?security=none`. */
  constructor(url: string, options?: Partial<MailerOptions>);
  constructor(urlOrOptions: string | MailerOptions, options?: Partial<MailerOptions>) {
    this.#dispatcher = new Dispatcher(readMailerSettings(urlOrOptions, options));
  }

  /** @internal */
  static dispatcherOf(mailer: Mailer): Dispatcher {
    if (mailer instanceof Mailer) return mailer.#dispatcher;
    throw new MailError('INVALID_OPTIONS', 'Expected a Mailer: make one with new Mailer(options).');
  }

  /** Whether a session is open now. `send()` works either way. */
  get isConnected(): boolean {
    return this.#dispatcher.isConnected;
  }

  /** Opens a session and logs in, in one attempt. Optional: call it to find a wrong setting at start-up. */
  async connect(options?: { signal?: AbortSignal }): Promise<void> {
    return this.#dispatcher.connect(readSignalOption(options));
  }

  /**
   * Resolves when the server has the message for every recipient, or with `allowPartial` for any.
   * An error without `maybeDelivered` means that nobody has it. Calls that overlap queue up.
   */
  async send(email: Email | EmailInit, options?: SendOptions): Promise<Receipt> {
    const settings = readSendOptions(options);
    return this.#dispatcher.submit(toOutgoing(this.#dispatcher, email, settings.envelope), settings);
  }

  /**
   * Sends a source of any length, reading only a little ahead, and yields each result as it comes.
   * On abort or a failing source, it yields all that were started and then throws.
   *
   * @example
   * for await (const result of mailer.sendMany(emails)) if (!result.ok) console.error(result.index, result.error.message);
   */
  sendMany(
    emails: Iterable<Email | EmailInit> | AsyncIterable<Email | EmailInit>,
    options?: Omit<SendOptions, 'envelope'>,
  ): AsyncIterable<SendResult> {
    return sendMany(this.#dispatcher, emails, options);
  }

  /** Sends the content of an .eml file. The envelope comes from its headers unless given, and Bcc is stripped. */
  async sendRaw(eml: Uint8Array | string, options?: SendOptions): Promise<Receipt> {
    const settings = readSendOptions(options);
    return this.#dispatcher.submit(outgoingRaw(eml, settings.envelope ?? {}, this.#dispatcher.from), settings);
  }

  /** Finishes what is queued and says QUIT. On abort, it fails what is left. `send()` then throws `CLOSED` until `connect()`. */
  async disconnect(options?: { signal?: AbortSignal }): Promise<void> {
    return this.#dispatcher.disconnect(readSignalOption(options));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.disconnect();
  }
}
