import type { Address } from '../address/address.js';
import { amend, type MailError, type Rejection, type Reply } from '../errors/mail-error.js';
import type { Transaction } from '../smtp/transaction.js';

/** What happened to a message that somebody has. Each recipient is in exactly one of the three lists. */
export interface Receipt {
  /** With its angle brackets. */
  messageId: string;
  accepted: string[];
  /** Empty unless `allowPartial`. */
  rejected: Rejection[];
  /** Those who may or may not have it. Empty unless `allowPartial`. */
  inDoubt: string[];
  /** The server's last acceptance, which often holds its queue id. */
  reply: Reply;
  attempts: number;
}

/** Every server should take as many in one transaction (RFC 5321 §4.5.3.1.8). */
const MIN_BATCH = 100;

/** Where each recipient of one message stands, over all its transactions and rounds. */
export class Tally {
  readonly #allowPartial: boolean;
  readonly #accepted: string[] = [];
  readonly #inDoubt: string[] = [];
  readonly #rejected: Rejection[] = [];
  /** The last refusal of each recipient who is to be tried again. */
  readonly #deferred = new Map<Address, Rejection>();
  #pending: readonly Address[];
  #batchSize = Infinity;
  #acceptance: Reply | undefined;
  #doubt: MailError | undefined;
  #lastError: MailError | undefined;

  constructor(recipients: readonly Address[], allowPartial: boolean) {
    this.#pending = recipients;
    this.#allowPartial = allowPartial;
  }

  /** Those whom this round has yet to try. */
  get pending(): readonly Address[] {
    return this.#pending;
  }

  /** How many to offer next. Once a transaction has left some over, not all of a long list is prepared for each. */
  get batchSize(): number {
    return this.#batchSize;
  }

  get hasDeferred(): boolean {
    return this.#deferred.size > 0;
  }

  startNextRound(): void {
    this.#pending = [...this.#deferred.keys()];
  }

  recordAcceptance(transaction: Transaction, reply: Reply): void {
    this.#acceptance = reply;
    this.#settle(transaction, this.#accepted);
  }

  /** Without a transaction, the failure came before MAIL. */
  recordFailure(error: MailError, transaction?: Transaction): void {
    this.#lastError = error;
    if (transaction && error.maybeDelivered) {
      this.#doubt ??= error;
      return this.#settle(transaction, this.#inDoubt);
    }
    if (transaction && this.#allowPartial) {
      this.#settle(transaction);
      if (error.code === 'RECIPIENTS_REJECTED') return;
    }
    const retryable = error.retryable || error.code === 'ABORTED';
    for (const recipient of this.#pending) {
      const reply = error.reply ?? (retryable ? this.#deferred.get(recipient)?.reply : undefined);
      this.#refuse(recipient, { address: recipient.address, reply, retryable });
    }
    this.#pending = [];
  }

  /** The receipt if anybody has the message, or else the error. `stopReason` is why the rest was not tried. */
  conclude(messageId: string, attempts: number, stopReason?: MailError): Receipt | MailError {
    if (stopReason) this.recordFailure(stopReason);
    const untried = this.#pending.filter((recipient) => !this.#deferred.has(recipient));
    const rejected = [
      ...this.#rejected,
      ...this.#deferred.values(),
      ...untried.map(({ address }) => ({ address, reply: undefined, retryable: true })),
    ];
    const inDoubt = this.#inDoubt;
    if (this.#acceptance)
      return { messageId, accepted: this.#accepted, rejected, inDoubt, reply: this.#acceptance, attempts };
    const listed = this.#allowPartial && rejected.length > 0 ? { rejected } : {};
    if (this.#doubt) return amend(this.#doubt, { messageId, inDoubt, ...listed });
    const error = this.#lastError!;
    if (!this.#allowPartial || error.code !== 'RECIPIENTS_REJECTED') return amend(error, { messageId, ...listed });
    // The same call may still reach those who were only deferred, so their reply is the one that counts.
    const [{ reply, retryable } = rejected[0]!] = this.#deferred.values();
    return amend(error, { messageId, ...listed, reply, retryable });
  }

  /** Takes those whom a transaction decided off the pending list. `reached` gets its accepted ones, if it was committed. */
  #settle({ accepted, refused }: Transaction, reached?: string[]): void {
    for (const [recipient, rejection] of refused) this.#refuse(recipient, rejection);
    const done = new Set(reached ? accepted : []);
    for (const recipient of done) {
      reached?.push(recipient.address);
      this.#deferred.delete(recipient);
    }
    const decidedCount = done.size + refused.size;
    // They are at the front, so the rest of a long list is not searched.
    const passedOver: Address[] = [];
    let end = 0;
    for (; end < this.#pending.length && end - passedOver.length < decidedCount; end++) {
      const recipient = this.#pending[end]!;
      if (!done.has(recipient) && !refused.has(recipient)) passedOver.push(recipient);
    }
    const rest = this.#pending.slice(end);
    this.#pending = passedOver.length > 0 ? passedOver.concat(rest) : rest;
    if (reached && this.#pending.length > 0) this.#batchSize = Math.max(MIN_BATCH, 2 * decidedCount);
  }

  #refuse(recipient: Address, rejection: Rejection): void {
    if (rejection.retryable) this.#deferred.set(recipient, rejection);
    else {
      this.#deferred.delete(recipient);
      this.#rejected.push(rejection);
    }
  }
}
