import { MailError, type MailErrorCode } from '../errors/mail-error.js';
import type { DeliveryOptions } from '../mailer/delivery.js';
import type { Dispatcher } from '../mailer/dispatcher.js';
import type { Receipt } from '../mailer/tally.js';
import type { Outgoing } from '../message/outgoing.js';
import type { Submitter } from '../newsletter/courier.js';
import type { SharedLimit, Token } from './shared-limit.js';

const ABOUT_A_DIAL: MailErrorCode[] = ['CONNECTION_FAILED', 'TLS_FAILED', 'AUTH_FAILED'];
const ABOUT_THE_MESSAGE: MailErrorCode[] = ['MESSAGE_TOO_LARGE', 'LIMIT_EXCEEDED', 'UNSUPPORTED', 'INVALID_MESSAGE'];

/** The way from a worker to its mailer: one attempt at a time, for all recipients or none, within the shared limit. */
export class Gate implements Submitter {
  readonly #dispatcher: Dispatcher;
  readonly #limit: SharedLimit | undefined;
  readonly #onLimited: (waitMs: number) => void;
  readonly #unreachable = new WeakSet<MailError>();
  readonly #sends = new Set<Promise<unknown>>();

  constructor(dispatcher: Dispatcher, limit: SharedLimit | undefined, onLimited: (waitMs: number) => void) {
    this.#dispatcher = dispatcher;
    this.#limit = limit;
    this.#onLimited = onLimited;
  }

  /** Whether `submit` failed because it got no session, so that the server never heard of the message. */
  neverReachedServer(error: MailError): boolean {
    return this.#unreachable.has(error);
  }

  /** Resolves when no verdict is owed. */
  async drained(): Promise<void> {
    await Promise.allSettled(this.#sends);
  }

  /** `ABORTED` means that it was not this message's turn after all. */
  async submit(outgoing: Outgoing, options: DeliveryOptions & { stop: AbortSignal }): Promise<Receipt> {
    let [hasMailed, token, send]: [boolean, Token?, Promise<Receipt>?] = [false];
    const beforeMail = (): void => {
      if (token && !token.spend()) throw notNow();
      hasMailed = true;
    };
    try {
      token = await this.#takeToken(options.stop);
      send = this.#dispatcher.submit(outgoing, { ...options, attempts: 1, allowPartial: false, beforeMail });
      this.#sends.add(send);
      return await send;
    } catch (error) {
      if (error instanceof MailError && this.#isForLackOfSession(error, hasMailed)) this.#unreachable.add(error);
      throw error;
    } finally {
      if (send) this.#sends.delete(send);
      token?.giveBackIfUnspent();
    }
  }

  async #takeToken(stop: AbortSignal): Promise<Token | undefined> {
    const token = await this.#limit?.take(stop);
    if (typeof token !== 'number') return token;
    this.#onLimited(token);
    throw notNow();
  }

  /** A message may have had a free try on a stale connection before the dial that failed. */
  #isForLackOfSession({ code, maybeDelivered }: MailError, hasMailed: boolean): boolean {
    if (maybeDelivered) return false;
    if (ABOUT_A_DIAL.includes(code) || this.#dispatcher.fatalError?.code === code) return true;
    return !hasMailed && !ABOUT_THE_MESSAGE.includes(code);
  }
}

function notNow(): MailError {
  return new MailError('ABORTED', 'The rate limit has no room for the message.');
}
