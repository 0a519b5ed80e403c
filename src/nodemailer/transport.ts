// Lets code that was written for nodemailer send through a Mailer. nodemailer still composes the message: convert.ts reads
// its envelope and options, streamed-message.ts takes its bytes, and errors.ts gives our errors its codes.
import { EventEmitter } from 'node:events';
import { MailError, toMailError } from '../errors/mail-error.js';
import { type MailerOptions, type MailerSettings, readMailerSettings } from '../mailer/options.js';
import { Scheduler } from '../mailer/scheduler.js';
import { isRecord } from '../validation/input.js';
import { type NodemailerError, toNodemailerError } from './errors.js';
import { Envelope, type Mail, type NodemailerInfo, readMailOptions, toInfo } from './convert.js';
import { StreamedMessage } from './streamed-message.js';

type Callback<T> = (error: NodemailerError | null, result?: T) => void;

/** `nodemailer.createTransport` takes such an object, and calls these members. */
export interface NodemailerTransport {
  readonly name: string;
  readonly version: string;
  readonly supportsAbortSignal: true;
  send(mail: Mail, callback: Callback<NodemailerInfo>): void;
  /** Connects and logs in on a connection of its own, and closes that again. */
  verify(): Promise<true>;
  verify(callback: Callback<true>): void;
  /** Finishes what is queued, unless `force` is set, and closes the connections. A later message opens a new one. */
  close(options?: { force?: boolean }): Promise<void>;
  isIdle(): boolean;
}

/** nodemailer reads these itself, but beside a transport object only from its defaults for messages. */
const NODEMAILERS_OWN = 'disableFileAccess disableUrlAccess attachDataUrls normalizeHeaderKey maxRecipients'.split(' ');

/**
 * A transport with which nodemailer composes and postwire delivers. It takes the arguments of `new Mailer`,
 * but `allowPartial` is on by default, as in nodemailer.
 *
 * @example
 * const transporter = nodemailer.createTransport(postwireTransport({ host: 'smtp.example.com', auth: { user, password } }));
 */
export function postwireTransport(options: MailerOptions | string): NodemailerTransport;
export function postwireTransport(url: string, options?: Partial<MailerOptions>): NodemailerTransport;
export function postwireTransport(
  first: MailerOptions | string,
  further?: Partial<MailerOptions>,
): NodemailerTransport {
  const given: unknown = further ?? first;
  const options = isRecord(given) ? given : {};
  const misplaced = NODEMAILERS_OWN.filter((name) => options[name] !== undefined);
  if (misplaced.length > 0) {
    const message = 'belongs in the second argument of nodemailer.createTransport';
    const issues = misplaced.map((field) => ({ field, message }));
    throw new MailError('INVALID_OPTIONS', `Invalid options: ${misplaced.join(', ')}: ${message}`, { issues });
  }
  return new Transport({ ...readMailerSettings(first, further), allowPartial: options.allowPartial !== false });
}

/** Emits `idle` whenever it has room for more, as nodemailer's pool does. */
class Transport extends EventEmitter implements NodemailerTransport {
  readonly name = 'postwire';
  readonly version = '0.1.0';
  readonly supportsAbortSignal = true;
  readonly #settings: MailerSettings;
  readonly #scheduler: Scheduler;
  #unsettledCount = 0;
  #isClosed = false;

  constructor(settings: MailerSettings) {
    super();
    this.#settings = settings;
    this.#scheduler = new Scheduler(settings);
    this.#announceRoom();
  }

  send(mail: Mail, callback: Callback<NodemailerInfo>): void {
    this.#unsettledCount++;
    const delivery = this.#deliver(mail).finally(() => {
      this.#unsettledCount--;
      this.#announceRoom();
    });
    callBack(delivery, callback);
  }

  verify(): Promise<true>;
  verify(callback: Callback<true>): void;
  verify(callback?: Callback<true>): Promise<true> | void {
    return callback ? callBack(this.#tryConnecting(), callback) : this.#tryConnecting();
  }

  close(options?: { force?: boolean }): Promise<void> {
    this.#isClosed = true;
    return this.#scheduler.disconnect(options?.force ? AbortSignal.abort() : undefined);
  }

  isIdle(): boolean {
    return !this.#isClosed && this.#unsettledCount < this.#scheduler.window;
  }

  /** nodemailer puts its proxy on the transport as `getSocket`. Ignored, it would let mail leave by the direct route. */
  #refuseProxy(): void {
    if (!('getSocket' in this && this.getSocket)) return;
    const message = "nodemailer's setupProxy and getSocket do not apply here. Give postwireTransport a createSocket.";
    throw new MailError('INVALID_OPTIONS', message);
  }

  #announceRoom(): void {
    setImmediate(() => this.isIdle() && this.emit('idle'));
  }

  /** The message is queued before this returns, so a `close()` that follows waits for it. */
  async #deliver(mail: Mail): Promise<NodemailerInfo> {
    let envelope: Envelope | undefined;
    let message: StreamedMessage | undefined;
    try {
      this.#refuseProxy();
      const options = readMailOptions(mail);
      envelope = new Envelope(mail, this.#settings.from);
      const addresses = { from: envelope.from, to: envelope.sendableRecipients(this.#settings.allowPartial) };
      const source = { messageId: mail.message.messageId(), open: () => mail.message.createReadStream() };
      message = new StreamedMessage({ ...addresses, ...source }, this.#settings);
      // Without its pool, nodemailer sends after close(), and applications have come to rely on that.
      this.#isClosed = false;
      this.#scheduler.reopen();
      return toInfo(await this.#scheduler.submit(message, options), envelope, message.size);
    } catch (cause) {
      message?.release();
      const error = toMailError(cause, 'INVALID_MESSAGE', 'Cannot send the message');
      // With allowPartial, any failure lists everybody. nodemailer lists only recipients who were themselves refused.
      const isAboutRecipients = error.code === 'RECIPIENTS_REJECTED' || error.code === 'INVALID_ADDRESS';
      const isListed = error.rejected && (isAboutRecipients || error.maybeDelivered);
      throw Object.assign(toNodemailerError(error), isListed ? envelope?.rejections(error.rejected) : {});
    }
  }

  /** A connection that is already open would prove little: it may have died, or its password been changed. */
  async #tryConnecting(): Promise<true> {
    const scheduler = new Scheduler(this.#settings);
    try {
      this.#refuseProxy();
      await scheduler.connect(undefined);
      return true;
    } catch (error) {
      throw toNodemailerError(error as MailError);
    } finally {
      await scheduler.disconnect(undefined);
    }
  }
}

/** Outside the promise's chain, so that what the callback throws is an uncaught exception, as callers expect. */
function callBack<T>(work: Promise<T>, callback: Callback<T>): void {
  work.then(
    (result) => queueMicrotask(() => callback(null, result)),
    (error: NodemailerError) => queueMicrotask(() => callback(error)),
  );
}
