import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Address } from '../address/address.js';
import { onAbort } from '../async/abort.js';
import { asCompleted } from '../async/concurrency.js';
import { ConsecutiveFailures, FEW_FAILURES, isLasting } from '../delivery/consecutive-failures.js';
import { type DeliveryLog, type DeliveryResult, NO_LOG } from '../delivery/deliver-once.js';
import { amend, type MailError, toMailError } from '../errors/mail-error.js';
import type { BulkSender } from '../mailer/scheduler.js';
import type { Row } from '../recipient-list/row.js';
import { readInput } from '../validation/input.js';
import type { Definition } from './definition.js';
import { Journal } from './journal/journal.js';
import { atLineOf } from './personalize.js';
import { RecipientFilter, type Rows } from './recipient-filter.js';
import { RecipientSender } from './recipient-sender.js';
import { emptySummary, type Outcome, type Summary } from './summary.js';

export interface NewsletterSendOptions {
  /** The file that records who has been sent to, so that the same call resumes. With `false`, it sends to all again. */
  journal: string | false;
  /** Syncs the journal to disk before each message, so that it also survives a power loss. */
  durable?: boolean;
  /** Sends again to those who may already have it. */
  resendInDoubt?: boolean;
  /** Tries again those whom the server refused for good. */
  retryFailed?: boolean;
  /** Asked shortly before each message. `true` skips the reader. Compare by `address.key`. */
  suppress?: (address: Address) => boolean | Promise<boolean>;
  /** Stops the run without leaving anybody in doubt. */
  signal?: AbortSignal;
  /** This is called once for each row, as it ends. A promise is awaited, and a failure stops the run. */
  onOutcome?: (outcome: Outcome) => unknown;
}

const KNOWN = ['journal', 'durable', 'resendInDoubt', 'retryFailed', 'suppress', 'signal', 'onOutcome'];

export function readSendOptions(options: unknown = {}): NewsletterSendOptions {
  return readInput('INVALID_OPTIONS', 'options', options, { known: KNOWN }, (input) => {
    const journal = input.raw('journal');
    if (journal !== false && (typeof journal !== 'string' || journal === '')) {
      input.report(
        'journal',
        "must be a file's path, such as 'march.journal', or false to send without a way to resume",
      );
    }
    const durable = input.boolean('durable');
    if (durable && journal === false) input.report('durable', 'needs a journal');
    return {
      journal: journal as string | false,
      durable,
      resendInDoubt: input.boolean('resendInDoubt'),
      retryFailed: input.boolean('retryFailed'),
      suppress: input.callback('suppress'),
      signal: input.signal(),
      onOutcome: input.callback('onOutcome'),
    };
  });
}

type RowResult = Omit<DeliveryResult, 'status'> & Partial<Outcome> & { row: Row; index?: number; key?: string };

/** Rows that need no sending never wait for anything, and would keep timers, signals and sockets from their turn. */
const ROWS_PER_TURN = 500;

/** One pass over a list, in this process. */
export class Run {
  readonly #definition: Definition;
  readonly #sender: BulkSender;
  readonly #options: NewsletterSendOptions;
  readonly #summary = emptySummary();
  readonly #stopper = new AbortController();
  #failures = new ConsecutiveFailures();
  #log: DeliveryLog = NO_LOG;
  /** The place in the list of the last reader whom the server has accepted. */
  #lastAccepted = -1;
  #lastFailure: MailError | undefined;
  /** Refusals of which it is not yet known whether they are about their readers. */
  #undecided: RowResult[] = [];
  #stopReason: MailError | undefined;

  constructor(definition: Definition, sender: BulkSender, options: NewsletterSendOptions) {
    this.#definition = definition;
    this.#sender = sender;
    this.#options = options;
  }

  async send(rows: Rows): Promise<Summary> {
    const { journal: path, durable = false, signal } = this.#options;
    const stopWatching = onAbort(signal, (error) => this.#stop(error));
    let journal: Journal | undefined;
    try {
      this.#sender.checkOpen();
      const filter = new RecipientFilter(this.#definition, rows);
      const recipientSender = await RecipientSender.open(this.#definition, this.#sender, this.#options);
      if (path !== false) journal = await Journal.open({ path, id: this.#definition.id, durable });
      this.#log = journal ?? NO_LOG;
      await this.#sendEach(rows, filter, recipientSender);
    } catch (error) {
      this.#stop(toMailError(error, 'INVALID_INPUT', 'Cannot send the newsletter'));
    }
    stopWatching();
    await this.#decideLastRefusals();
    await journal?.close().catch((error: MailError) => this.#stop(error));
    if (this.#stopReason) throw Object.assign(amend(this.#stopReason, {}), { summary: this.#summary });
    return this.#summary;
  }

  async #sendEach(rows: Rows, filter: RecipientFilter, recipientSender: RecipientSender): Promise<void> {
    const sender = this.#sender;
    const start = async (row: Row, index: number, stop: AbortSignal): Promise<RowResult> => {
      const entry = filter.admit(row);
      if ('status' in entry) return entry;
      const result = await recipientSender.deliver(entry, this.#log, stop);
      const isFaultOfList = filter.isFaultOfList(result.error);
      const reason = isFaultOfList ? result.error : result.stop;
      if (reason) this.#stop(reason);
      return isFaultOfList ? { row } : { ...result, row, index, key: entry.address.key };
    };
    const batch = {
      start,
      signal: this.#stopper.signal,
      get window(): number {
        return sender.window;
      },
    };
    let count = 0;
    for await (const result of asCompleted(rows, batch)) {
      if (result.tried) await this.#weigh(result);
      else await this.#report(result);
      if (++count % ROWS_PER_TURN === 0) await nextTurn();
    }
  }

  /** Takes the result of a reader for whom the server was tried. */
  async #weigh(result: RowResult): Promise<void> {
    const { error, tried, index, status } = result;
    this.#lastFailure = error;
    if (!error) {
      this.#failures = new ConsecutiveFailures();
      this.#lastAccepted = Math.max(this.#lastAccepted, index!);
    } else if (status === 'inDoubt' || !tried!.wasRefusedBefore) {
      const reason = this.#failures.add(error);
      if (reason) this.#stop(reason);
    }
    if (error && isLasting(error)) this.#undecided.push(result);
    else await this.#report(result);
    if (this.#undecided.length === 0 || (error && index! > this.#lastAccepted)) return;
    // A reader from earlier in the list proves nothing, since that message may have gone before the trouble began.
    const isConfirmed = (refused: RowResult): boolean => refused.index! < this.#lastAccepted;
    const confirmed = this.#undecided.filter(isConfirmed);
    this.#undecided = this.#undecided.filter((refused) => !isConfirmed(refused));
    for (const refused of confirmed) await this.#fail(refused);
  }

  /** No later reader can speak for those at the end of the list, so the earlier ones and the server's words decide. */
  async #decideLastRefusals(): Promise<void> {
    const hasTakenMail = this.#summary.sent + this.#summary.alreadySent > 0;
    const areFew = this.#undecided.length <= FEW_FAILURES;
    const hasEnded = !this.#stopReason;
    for (const refused of this.#undecided) {
      const isAboutReader =
        refused.error!.scope === 'recipient'
          ? hasTakenMail || areFew
          : hasTakenMail && (areFew || refused.tried!.wasRefusedBefore);
      await (hasEnded && isAboutReader ? this.#fail(refused) : this.#report(refused));
    }
    // A short list must not end quietly when the server has taken nothing and says that the fault is ours.
    const last = this.#lastFailure;
    if (
      !hasTakenMail &&
      last &&
      !last.retryable &&
      !last.maybeDelivered &&
      (last.scope === 'server' || last.scope === 'message')
    )
      this.#stop(last);
  }

  async #fail(refused: RowResult): Promise<void> {
    try {
      await this.#log.record(refused.key!, { status: 'failed', isClaimed: false, error: refused.error });
      refused.status = 'failed';
    } catch (error) {
      this.#stop(error as MailError);
    }
    await this.#report(refused);
  }

  async #report({ row, status, error }: RowResult): Promise<void> {
    if (!status) return;
    this.#summary[status]++;
    try {
      await this.#options.onOutcome?.(error ? { row, status, error: atLineOf(row, error) } : { row, status });
    } catch (thrown) {
      this.#stop(toMailError(thrown, 'INVALID_INPUT', 'onOutcome failed'));
    }
  }

  #stop(reason: MailError): void {
    this.#stopReason ??= reason;
    this.#stopper.abort();
  }
}
