import { type Address, asciiDomainOf } from '../address/address.js';
import type { Content } from '../content/content.js';
import { amend, MailError, type Reply } from '../errors/mail-error.js';
import { phrase, term } from '../errors/phrase.js';
import { enforceRecipientCount } from '../message/email-fields.js';
import { missingField, type Outgoing } from '../message/outgoing.js';
import { serverNameOf } from '../smtp/options.js';
import { deferred } from '../waiting/deferred.js';
import type { MailerSettings } from './options.js';
import type { SendSettings } from './send-options.js';
import { type Receipt, Tally } from './tally.js';

/** `refused` and `withdrawn` certainly delivered nothing; `withdrawn` never reached the commit point. */
export type Verdict =
  | { outcome: 'accepted'; reply: Reply }
  | { outcome: 'refused' | 'withdrawn' | 'inDoubt'; error: MailError };

/**
 * Each `beforeCommit` that returns is followed by one `afterVerdict`, before the delivery settles and before the next
 * `beforeCommit` on that connection. Only a hard abort stops waiting for either.
 */
export interface Hooks {
  /** Vetoes by throwing. A `MailError` is the attempt's failure as it is, so a retryable one is tried again. */
  beforeCommit(): void | Promise<void>;
  /** Nothing that it throws can change the verdict, so it must deal with its own failures. */
  afterVerdict(verdict: Verdict): void | Promise<void>;
}

export interface DeliveryOptions extends Omit<SendSettings, 'envelope'> {
  /** The soft abort: commit nothing more, but wait for a verdict that is owed. */
  stop?: AbortSignal;
  hooks?: Hooks;
  /** Called just before each MAIL is written. Ends the delivery by throwing a `MailError`. */
  beforeMail?: () => void;
  /** In place of `retry.attempts`. */
  attempts?: number;
}

export type Shortcut = 'earlyEnvelope' | 'chunking';

const doNothing = (): void => {};

/** One message, from `send()` until its promise settles. */
export class Delivery {
  readonly outgoing: Outgoing;
  readonly options: DeliveryOptions;
  readonly allowPartial: boolean;
  readonly tally: Tally;
  readonly result = deferred<Receipt>();
  /** Composed once, shortly before its first turn. */
  content: Content | undefined;
  /** Set by whatever holds the delivery now: the backlog, a retry timer or an attempt. */
  onInterrupt: (reason: MailError, isHard: boolean) => void = doNothing;
  stopReason: MailError | undefined;
  hasHadFreeTry = false;
  /** Its next transaction must be the first of a connection. */
  needsNewConnection = false;
  /** The shortcuts that were switched off because this message failed with them. */
  readonly suspects: Shortcut[] = [];
  readonly #server: string;
  readonly #maxAttempts: number;
  #attempts = 1;

  constructor(outgoing: Outgoing, options: DeliveryOptions, settings: MailerSettings) {
    this.outgoing = outgoing;
    this.options = options;
    this.#server = serverNameOf(settings.connection);
    this.allowPartial = options.allowPartial ?? settings.allowPartial;
    this.#maxAttempts = options.attempts ?? settings.retry.attempts;
    const recipients = withoutRepeats(outgoing.to);
    if (recipients.length === 0) throw missingField('to', 'there is no recipient; give to, cc or bcc');
    enforceRecipientCount(recipients.length);
    this.tally = new Tally(recipients, this.allowPartial);
    this.enforceRecipientLimit(settings.maxRecipients);
  }

  get attempts(): number {
    return this.#attempts;
  }

  /** Starts the next attempt, if somebody was deferred and one is left. */
  tryAgain(): boolean {
    if (!this.tally.hasDeferred || this.#attempts >= this.#maxAttempts) return false;
    this.#attempts++;
    this.tally.startNextRound();
    return true;
  }

  interrupt(reason: MailError, isHard: boolean): void {
    this.stopReason ??= reason;
    this.onInterrupt(reason, isHard);
  }

  enforceRecipientLimit(limit: number): void {
    const count = this.tally.pending.length;
    if (this.allowPartial || count <= limit) return;
    const fix = phrase`To send it in several rounds, of which some may fail, ${term('allowPartial', 'set allowPartial: true')}.`;
    throw new MailError(
      'LIMIT_EXCEEDED',
      phrase`The message has ${count} recipients, and the server takes ${limit} of them at once. ${fix}`,
      { scope: 'message', diagnosis: { reason: 'too-many-recipients' } },
    );
  }

  settle(stopReason?: MailError): void {
    this.onInterrupt = doNothing;
    const result = this.tally.conclude(this.outgoing.messageId, this.#attempts, stopReason);
    if (result instanceof MailError)
      this.result.reject(amend(result, { attempts: this.#attempts, server: this.#server }));
    else this.result.resolve(result);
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
