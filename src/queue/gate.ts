import { amend, MailError } from '../errors/mail-error.js';
import type { DeliveryOptions } from '../mailer/delivery.js';
import type { Dispatcher } from '../mailer/dispatcher.js';
import type { Receipt } from '../mailer/tally.js';
import type { Outgoing } from '../message/outgoing.js';
import type { Submitter } from '../newsletter/courier.js';
import type { SharedLimit, Token } from './shared-limit.js';

/** The way from a worker to its mailer: one attempt at a time, for all recipients or none, within the shared limit. */
export class Gate implements Submitter {
  readonly #dispatcher: Dispatcher;
  readonly #limit: SharedLimit | undefined;
  readonly #onLimited: (waitMs: number) => void;
  readonly #sends = new Set<Promise<unknown>>();

  constructor(dispatcher: Dispatcher, limit: SharedLimit | undefined, onLimited: (waitMs: number) => void) {
    this.#dispatcher = dispatcher;
    this.#limit = limit;
    this.#onLimited = onLimited;
  }

  get readTimeoutMs(): number {
    return this.#dispatcher.readTimeoutMs;
  }

  /** Resolves when no verdict is owed. */
  async drained(): Promise<void> {
    await Promise.allSettled(this.#sends);
  }

  /** `ABORTED` means that it was not this message's turn after all. */
  async submit(outgoing: Outgoing, options: DeliveryOptions & { stop: AbortSignal }): Promise<Receipt> {
    let [token, send]: [Token?, Promise<Receipt>?] = [];
    const beforeMail = (): void => {
      if (token && !token.spend()) throw notNow();
    };
    try {
      token = await this.#takeToken(options.stop);
      send = this.#dispatcher.submit(outgoing, { ...options, attempts: 1, allowPartial: false, beforeMail });
      this.#sends.add(send);
      return await send;
    } finally {
      if (send) this.#sends.delete(send);
      token?.giveBackIfUnspent();
    }
  }

  async #takeToken(stop: AbortSignal): Promise<Token | undefined> {
    const token = await this.#limit?.take(stop).catch((error: MailError) => {
      throw error.code === 'ABORTED' ? error : amend(error, { diagnosis: { step: 'greeting' } });
    });
    if (typeof token !== 'number') return token;
    this.#onLimited(token);
    throw notNow();
  }
}

function notNow(): MailError {
  return new MailError('ABORTED', 'The rate limit has no room for the message.');
}
