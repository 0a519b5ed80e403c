// One message from `send()` until its promise settles: its bytes, its attempts, and where each recipient stands.
import { type Address, asciiDomainOf } from '../address/address.js';
import { amend, MailError, type Rejection, type Reply } from '../errors/mail-error.js';
import { enforceRecipientCount } from '../message/email-fields.js';
import { missingField, type Outgoing, withReadDeadline } from '../message/outgoing.js';
import {
  enforceRecipientLimit,
  type Hooks,
  type RecipientReplies,
  type RelayRequest,
  type Verdict,
} from '../relay/request.js';
import type { Content } from '../wire/content.js';
import type { MailerSettings } from './options.js';
import type { SendSettings } from './send-options.js';

export interface SubmitOptions extends Omit<SendSettings, 'envelope'> {
  /** The soft abort: commit nothing more, but wait for a verdict that is owed. */
  stop?: AbortSignal;
  hooks?: Hooks;
  /** Replaces the Mailer's `retry.attempts`. */
  attempts?: number;
}

type CancelHandler = (reason: MailError, isHard: boolean) => void;

export class PendingMessage {
  readonly results: RecipientResults;
  readonly #outgoing: Outgoing;
  readonly #options: SubmitOptions;
  readonly #settings: MailerSettings;
  readonly #allowPartial: boolean;
  /** It is composed once, so every attempt sends the same bytes. */
  #content: Content | undefined;
  #attempts = 1;
  #hasBeenRequested = false;
  #cancellation: Parameters<CancelHandler> | undefined;
  #onCancel: CancelHandler | undefined;

  /** Throws if the message has no recipient, or too many. */
  constructor(outgoing: Outgoing, options: SubmitOptions, settings: MailerSettings) {
    this.#outgoing = outgoing;
    this.#options = options;
    this.#settings = settings;
    this.#allowPartial = options.allowPartial ?? settings.allowPartial;
    const recipients = withoutRepeats(outgoing.to);
    if (recipients.length === 0) throw missingField('to', 'there is no recipient; give to, cc or bcc');
    enforceRecipientCount(recipients.length);
    enforceRecipientLimit(recipients.length, settings.maxRecipients, this.#allowPartial);
    this.results = new RecipientResults(recipients, this.#allowPartial);
  }

  get attempts(): number {
    return this.#attempts;
  }

  get isComposed(): boolean {
    return this.#content !== undefined;
  }

  get isCancelled(): boolean {
    return this.#cancellation !== undefined;
  }

  /** Encodes and signs the message. */
  async compose(): Promise<void> {
    const { dkim, connection } = this.#settings;
    const composing = this.#outgoing.compose(dkim);
    this.#content = await (this.#outgoing.hasAttachments
      ? withReadDeadline(composing, connection.commandMs)
      : composing);
  }

  /** What to ask the relay for next: the composed message, for the recipients whom this attempt has yet to try. */
  nextRequest(): RelayRequest {
    const { dsn, requireTlsOnRelay, hooks } = this.#options;
    const { pending: to, batchSize } = this.results;
    const goesFirst = this.#hasBeenRequested;
    this.#hasBeenRequested = true;
    const envelope = { from: this.#outgoing.from, to, dsn, requireTlsOnRelay };
    return { envelope, content: this.#content!, allowPartial: this.#allowPartial, batchSize, goesFirst, hooks };
  }

  /** Returns false if nobody was deferred, or no attempt is left. */
  startNextAttempt(): boolean {
    if (!this.results.hasDeferred || this.#attempts >= (this.#options.attempts ?? this.#settings.retry.attempts))
      return false;
    this.#attempts++;
    this.results.retryDeferred();
    return true;
  }

  /** Each wait says here how to end it, and replaces the handler of the wait before. If the cancel came first, it is called now. */
  onCancel(handler: CancelHandler): void {
    this.#onCancel = handler;
    if (this.#cancellation) handler(...this.#cancellation);
  }

  /** A soft cancel waits for a verdict that is owed, and a hard one does not. */
  cancel(reason: MailError, isHard: boolean): void {
    if (!this.#cancellation || isHard) this.#cancellation = [reason, isHard];
    this.#onCancel?.(reason, isHard);
  }

  /** Returns the receipt if anybody has the message, and throws otherwise. */
  conclude(server: string): Receipt {
    const result = this.results.conclude({ messageId: this.#outgoing.messageId, attempts: this.#attempts }, server);
    if (result instanceof MailError) throw result;
    return result;
  }
}

/** Only the receiver knows whether the case of a local part matters (RFC 5321 §2.4), so `Ann@` and `ann@` both stay. */
function withoutRepeats(recipients: readonly Address[]): readonly Address[] {
  if (recipients.length < 2) return recipients;
  const unique = new Map<string, Address>();
  for (const recipient of recipients) {
    const mailbox = `${recipient.local}@${asciiDomainOf(recipient)}`;
    if (!unique.has(mailbox)) unique.set(mailbox, recipient);
  }
  return [...unique.values()];
}

/** What happened to a message that somebody has. Each recipient is in exactly one of the three lists. */
export interface Receipt {
  /** The id includes its angle brackets. */
  messageId: string;
  accepted: string[];
  /** This is empty unless `allowPartial` is set. */
  rejected: Rejection[];
  /** Those who may or may not have it. Empty unless `allowPartial`. */
  inDoubt: string[];
  /** The server's last acceptance, which often holds its queue id. */
  reply: Reply;
  attempts: number;
}

/** Every server should take as many in one transaction (RFC 5321 §4.5.3.1.8). */
const MIN_BATCH = 100;

/** Keeps track of each recipient of one message, over all its transactions and attempts. */
class RecipientResults {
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

  /** Those whom this attempt has yet to try. */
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

  retryDeferred(): void {
    this.#pending = [...this.#deferred.keys()];
  }

  record(verdict: Verdict): void {
    if (verdict.error) return this.recordFailure(verdict.error, verdict.transaction);
    this.#acceptance = verdict.reply;
    this.#settle(verdict.transaction, this.#accepted);
  }

  /** Without a transaction, the failure came before MAIL. */
  recordFailure(error: MailError, transaction?: RecipientReplies): void {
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

  /** Returns the receipt if anybody has the message, or else the error. */
  conclude(facts: Pick<Receipt, 'messageId' | 'attempts'>, server: string): Receipt | MailError {
    const untried = this.#pending.filter((recipient) => !this.#deferred.has(recipient));
    const rejected = [
      ...this.#rejected,
      ...this.#deferred.values(),
      ...untried.map(({ address }) => ({ address, reply: undefined, retryable: true })),
    ];
    const inDoubt = this.#inDoubt;
    if (this.#acceptance)
      return {
        messageId: facts.messageId,
        accepted: this.#accepted,
        rejected,
        inDoubt,
        reply: this.#acceptance,
        attempts: facts.attempts,
      };
    const details = { ...facts, server, ...(this.#allowPartial && rejected.length > 0 && { rejected }) };
    if (this.#doubt) return amend(this.#doubt, { ...details, inDoubt });
    const error = this.#lastError!;
    if (!this.#allowPartial || error.code !== 'RECIPIENTS_REJECTED') return amend(error, details);
    // The same call may still reach those who were only deferred, so their reply is the one that counts.
    const [{ reply, retryable } = rejected[0]!] = this.#deferred.values();
    return amend(error, { ...details, reply, retryable });
  }

  /** Takes those whom a transaction decided off the pending list. `reached` gets its accepted ones, if it was committed. */
  #settle({ accepted, refused }: RecipientReplies, reached?: string[]): void {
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
