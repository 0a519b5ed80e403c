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
import { MAX_UNEXPLAINED_REFUSALS, Streak } from './streak.js';
import { emptySummary, type Outcome, type Summary } from './summary.js';

type RowResult = Omit<Result, 'status'> & Partial<Outcome> & { row: Row };

/** Rows that need no sending never wait for anything, and would keep timers, signals and sockets from their turn. */
const ROWS_PER_TURN = 500;
/** No later reader can show that the server still takes mail, so more unexplained refusals than this get another run. */
const MAX_REFUSALS_AT_END = 4;

/** One pass over a list, in this process. */
export class Run {
  readonly #definition: Definition;
  readonly #dispatcher: Dispatcher;
  readonly #options: NewsletterSendOptions;
  readonly #summary = emptySummary();
  readonly #halter = new AbortController();
  readonly #streak = new Streak();
  /** Refusals of which it is not yet known whether they are about their readers. */
  readonly #undecided: RowResult[] = [];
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
      await this.#sendEach(rows, roll, courier, journal ?? NO_LEDGER);
    } catch (error) {
      this.#halt(toMailError(error, 'INVALID_INPUT', 'Cannot send the newsletter'));
    }
    stopWatching();
    await this.#decide(!this.#stopReason && this.#areLastRefusalsFew());
    await journal?.close();
    if (this.#stopReason) throw Object.assign(amend(this.#stopReason, {}), { summary: this.#summary });
    return this.#summary;
  }

  async #sendEach(rows: Rows, roll: Roll, courier: Courier, ledger: Ledger): Promise<void> {
    const dispatcher = this.#dispatcher;
    const start = async (row: Row, _: number, stop: AbortSignal): Promise<RowResult> => {
      const entry = roll.admit(row);
      if ('status' in entry) return entry;
      const result = await courier.deliver(entry, ledger, stop);
      const isFaultOfList = roll.isFaultOfList(result.error);
      const reason = isFaultOfList ? result.error : result.stop;
      if (reason) this.#halt(reason);
      return isFaultOfList ? { row } : { ...result, row };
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
      if (result.confirmFailure) this.#undecided.push(result);
      else await this.#report(result);
      if (++count % ROWS_PER_TURN === 0) await nextTurn();
    }
  }

  async #weigh({ error, tried }: RowResult): Promise<void> {
    const isBroken = this.#streak.isBrokenBy({ error });
    const reason = this.#streak.add({ error, tried });
    if (reason) this.#halt(reason);
    // A server that is down, or asks for time, has not shown that it would take another reader.
    if (isBroken && !this.#stopReason && (!error || tried?.scope === 'reader')) await this.#decide(true);
  }

  #areLastRefusalsFew(): boolean {
    const firstTimes = this.#undecided.filter(({ tried }) => !tried?.wasDeferred);
    return firstTimes.length <= MAX_REFUSALS_AT_END && this.#undecided.length < MAX_UNEXPLAINED_REFUSALS;
  }

  async #decide(isAboutReaders: boolean): Promise<void> {
    for (const result of this.#undecided.splice(0)) {
      try {
        if (isAboutReaders) await result.confirmFailure!().then(() => (result.status = 'failed'));
      } catch (error) {
        this.#halt(error as MailError);
      }
      await this.#report(result);
    }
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
