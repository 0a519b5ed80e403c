import { setImmediate as nextTurn } from 'node:timers/promises';
import { amend, type MailError, toMailError } from '../errors/mail-error.js';
import type { Dispatcher } from '../mailer/dispatcher.js';
import type { Row } from '../table/row.js';
import { onAbort } from '../waiting/abort.js';
import { asCompleted } from '../waiting/as-completed.js';
import { Courier, type Result } from './courier.js';
import type { Definition } from './definition.js';
import { Journal } from './journal.js';
import { type Ledger, NO_LEDGER } from './ledger.js';
import { atLineOf } from './reader.js';
import { Roll, type Rows } from './roll.js';
import type { NewsletterSendOptions } from './send-options.js';
import { ConsecutiveFailures, FEW_FAILURES, isLasting } from './consecutive-failures.js';
import { emptySummary, type Outcome, type Summary } from './summary.js';

type RowResult = Omit<Result, 'status'> & Partial<Outcome> & { row: Row; index?: number; key?: string };

/** Rows that need no sending never wait for anything, and would keep timers, signals and sockets from their turn. */
const ROWS_PER_TURN = 500;

/** One pass over a list, in this process. */
export class Run {
  readonly #definition: Definition;
  readonly #dispatcher: Dispatcher;
  readonly #options: NewsletterSendOptions;
  readonly #summary = emptySummary();
  readonly #halter = new AbortController();
  #failures = new ConsecutiveFailures();
  #ledger: Ledger = NO_LEDGER;
  /** The place in the list of the last reader whom the server has accepted. */
  #lastAccepted = -1;
  #lastFailure: MailError | undefined;
  /** Refusals of which it is not yet known whether they are about their readers. */
  #undecided: RowResult[] = [];
  #stopReason: MailError | undefined;

  constructor(definition: Definition, dispatcher: Dispatcher, options: NewsletterSendOptions) {
    this.#definition = definition;
    this.#dispatcher = dispatcher;
    this.#options = options;
  }

  async send(rows: Rows): Promise<Summary> {
    const { journal: path, durable = false, signal } = this.#options;
    const stopWatching = onAbort(signal, (error) => this.#halt(error));
    let journal: Journal | undefined;
    try {
      this.#dispatcher.checkOpen();
      const roll = new Roll(this.#definition, rows);
      const courier = await Courier.open(this.#definition, this.#dispatcher, this.#options);
      if (path !== false) journal = await Journal.open({ path, id: this.#definition.id, durable });
      this.#ledger = journal ?? NO_LEDGER;
      await this.#sendEach(rows, roll, courier);
    } catch (error) {
      this.#halt(toMailError(error, 'INVALID_INPUT', 'Cannot send the newsletter'));
    }
    stopWatching();
    await this.#decideLastRefusals();
    await journal?.close().catch((error: MailError) => this.#halt(error));
    if (this.#stopReason) throw Object.assign(amend(this.#stopReason, {}), { summary: this.#summary });
    return this.#summary;
  }

  async #sendEach(rows: Rows, roll: Roll, courier: Courier): Promise<void> {
    const dispatcher = this.#dispatcher;
    const start = async (row: Row, index: number, stop: AbortSignal): Promise<RowResult> => {
      const entry = roll.admit(row);
      if ('status' in entry) return entry;
      const result = await courier.deliver(entry, this.#ledger, stop);
      const isFaultOfList = roll.isFaultOfList(result.error);
      const reason = isFaultOfList ? result.error : result.stop;
      if (reason) this.#halt(reason);
      return isFaultOfList ? { row } : { ...result, row, index, key: entry.address.key };
    };
    const batch = {
      start,
      signal: this.#halter.signal,
      get window(): number {
        return dispatcher.bulkWindow;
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
    } else if (status === 'inDoubt' || !tried!.wasDeferred) {
      const reason = this.#failures.add(error);
      if (reason) this.#halt(reason);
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
          : hasTakenMail && (areFew || refused.tried!.wasDeferred);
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
      this.#halt(last);
  }

  async #fail(refused: RowResult): Promise<void> {
    try {
      await this.#ledger.settle(refused.key!, { standing: 'failed', isClaimed: false, error: refused.error });
      refused.status = 'failed';
    } catch (error) {
      this.#halt(error as MailError);
    }
    await this.#report(refused);
  }

  async #report({ row, status, error }: RowResult): Promise<void> {
    if (!status) return;
    this.#summary[status]++;
    try {
      await this.#options.onOutcome?.(error ? { row, status, error: atLineOf(row, error) } : { row, status });
    } catch (thrown) {
      this.#halt(toMailError(thrown, 'INVALID_INPUT', 'onOutcome failed'));
    }
  }

  #halt(reason: MailError): void {
    this.#stopReason ??= reason;
    this.#halter.abort();
  }
}
