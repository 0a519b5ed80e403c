// One pass over a list: which rows are sent, what a refusal shows about its reader, and when to stop.
import { resolve } from 'node:path';
import type { Address } from '../address/address.js';
import { type Deferred, deferred, onAbort } from '../async/abort.js';
import { asCompleted } from '../async/concurrency.js';
import { nextTurn } from '../async/next-turn.js';
import { ConsecutiveFailures, FEW_FAILURES, isLasting } from '../delivery/consecutive-failures.js';
import { type DeliveryLog, type DeliveryResult, NO_LOG } from '../delivery/deliver-once.js';
import { amend, type MailError, toMailError } from '../errors/mail-error.js';
import { phrase } from '../errors/wording.js';
import type { BulkSender } from '../mailer/scheduler.js';
import { splitListId } from '../message/header-values.js';
import type { Row } from '../recipient-list/row.js';
import { SuppressionList } from '../suppression/suppression-list.js';
import type { Definition } from './definition.js';
import { Journal } from './journal/journal.js';
import { atLineOf } from './personalize.js';
import { RecipientFilter, type Rows } from './recipient-filter.js';
import { RecipientSender } from './recipient-sender.js';
import type { NewsletterSendOptions } from './send-options.js';
import { emptySummary, type Outcome, type Summary } from './summary.js';

/** The command line has two options more than the library. */
export interface RunOptions extends NewsletterSendOptions {
  /** These readers, by `Address.key`, are sent to again if they are in doubt. */
  resendTo?: ReadonlySet<string>;
  /** This is called for a reader whom the server refused as unknown, once it has accepted a later one. */
  onUnknownUser?: (address: Address) => Promise<void>;
}

type RowResult = Omit<DeliveryResult, 'status'> & Partial<Outcome> & { row: Row; index?: number; address?: Address };

/** Rows that need no sending never wait for anything, and would keep timers, signals and sockets from their turn. */
const ROWS_PER_TURN = 500;

/** The journals whose earlier messages each Mailer has counted against its rate limit. It knows of the later ones itself. */
const countedJournals = new WeakMap<BulkSender, Set<string>>();

export class Run {
  readonly #definition: Definition;
  readonly #sender: BulkSender;
  readonly #options: RunOptions;
  readonly #summary = emptySummary();
  readonly #stopper = new AbortController();
  #failures = new ConsecutiveFailures();
  #journal: Journal | undefined;
  #log: DeliveryLog = NO_LOG;
  /** The place in the list of the last reader whom the server has accepted. */
  #lastAccepted = -1;
  #lastFailure: MailError | undefined;
  /** Refusals of which it is not yet known whether they are about their readers. */
  #undecided: RowResult[] = [];
  #stopReason: MailError | undefined;

  constructor(definition: Definition, sender: BulkSender, options: RunOptions) {
    this.#definition = definition;
    this.#sender = sender;
    this.#options = options;
  }

  async send(rows: Rows): Promise<Summary> {
    const { journal: path, signal } = this.#options;
    const stopWatching = onAbort(signal, (error) => this.#stop(error));
    try {
      this.#sender.checkOpen();
      const filter = await RecipientFilter.open(this.#definition, rows, this.#options);
      const options = { ...this.#options, suppress: suppressorOf(this.#definition, this.#options.suppress) };
      const recipientSender = await RecipientSender.open(this.#definition, this.#sender, options);
      if (path !== false) await this.#openJournal(path);
      await this.#sendEach(rows, filter, recipientSender);
    } catch (error) {
      this.#stop(toMailError(error, 'INVALID_INPUT', 'Cannot send the newsletter'));
    }
    stopWatching();
    await this.#decideLastRefusals();
    await this.#journal?.close().catch((error: MailError) => this.#stop(error));
    if (this.#stopReason) throw Object.assign(amend(this.#stopReason, {}), { summary: this.#summary });
    return this.#summary;
  }

  async #openJournal(path: string): Promise<void> {
    const { durable = false, resendTo } = this.#options;
    const counted = countedJournals.get(this.#sender) ?? new Set();
    const windows = counted.has(resolve(path)) ? [] : this.#sender.rateLimits.map(({ perMs }) => perMs);
    const journal = await Journal.open({ path, id: this.#definition.id, durable, recentMs: Math.max(0, ...windows) });
    this.#sender.countEarlierSends(journal.recentSends.splice(0).sort((a, b) => a - b));
    countedJournals.set(this.#sender, counted.add(resolve(path)));
    this.#journal = journal;
    this.#log = resendTo ? forgettingDoubts(journal, resendTo) : journal;
  }

  async #sendEach(rows: Rows, filter: RecipientFilter, recipientSender: RecipientSender): Promise<void> {
    const sender = this.#sender;
    const limit = this.#options.limit === undefined ? undefined : new SendLimit(this.#options.limit);
    const sendRow = async (row: Row, index: number, stop: AbortSignal): Promise<RowResult> => {
      const entry = filter.admit(row);
      if ('status' in entry) return entry;
      const result = await recipientSender.deliver(entry, this.#log, stop);
      const isFaultOfList = filter.isFaultOfList(result.error);
      const reason = isFaultOfList ? result.error : result.stop;
      if (reason) this.#stop(reason);
      // With the spread first, Node 20 would give each result a hidden class of its own, which is slow.
      return isFaultOfList ? { row } : { row, index, address: entry.address, ...result };
    };
    const start: typeof sendRow = limit ? (...args) => limit.count(sendRow(...args)) : sendRow;
    const batch = {
      start,
      signal: this.#stopper.signal,
      get window(): number {
        return sender.window;
      },
    };
    let count = 0;
    for await (const result of asCompleted(limit?.admit(rows) ?? rows, batch)) {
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
    for (const refused of confirmed) {
      await this.#fail(refused);
      if (refused.error!.diagnosis.reason === 'no-such-user')
        await this.#options.onUnknownUser?.(refused.address!).catch((thrown: MailError) => this.#stop(thrown));
    }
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
      const { address, messageId, error } = refused;
      await this.#log.record(address!.key, { status: 'failed', isClaimed: false, messageId, error });
      refused.status = 'failed';
    } catch (error) {
      this.#stop(error as MailError);
    }
    await this.#report(refused);
  }

  async #report(result: RowResult): Promise<void> {
    if (!result.status) return;
    this.#summary[result.status]++;
    try {
      await this.#options.onOutcome?.(this.#outcomeOf(result));
    } catch (thrown) {
      this.#stop(toMailError(thrown, 'INVALID_INPUT', 'onOutcome failed'));
    }
  }

  /** A reader who was skipped for what an earlier run recorded gets that run's details. */
  #outcomeOf(result: RowResult): Outcome {
    const { row, status, address, column } = result;
    const isFromJournal =
      !result.tried && (status === 'alreadySent' || (result.error && result.error.scope !== 'caller'));
    const earlier = address && isFromJournal ? this.#journal?.detailsOf(address.key) : undefined;
    const { messageId, reply = result.error?.reply } = earlier ?? result;
    const why =
      earlier?.errorText && result.error && phrase`${result.error.wording} The error was: ${earlier.errorText}`;
    const error = why ? amend(result.error!, { reply, messageId }, why) : result.error;
    return {
      row,
      status: status!,
      ...(error && { error: atLineOf(row, error) }),
      ...(messageId && { messageId }),
      ...(reply && { reply }),
      ...(column && { column }),
    };
  }

  #stop(reason: MailError): void {
    this.#stopReason ??= reason;
    this.#stopper.abort();
  }
}

/** Turns a `SuppressionList` into a function that asks it about this newsletter's list. */
export function suppressorOf(
  { common: { listId } }: Definition,
  suppress: NewsletterSendOptions['suppress'],
): ((address: Address) => boolean | Promise<boolean>) | undefined {
  if (!(suppress instanceof SuppressionList)) return suppress;
  const options = { listId: listId && splitListId(listId).id };
  return (address) => suppress.has(address, options);
}

/** Returns a log in which these readers count as untried if they are in doubt. */
function forgettingDoubts(journal: Journal, keys: ReadonlySet<string>): DeliveryLog {
  return {
    statusOf: (key) => (keys.has(key) && journal.statusOf(key) === 'inDoubt' ? undefined : journal.statusOf(key)),
    claim: (key, messageId) => journal.claim(key, messageId),
    record: (key, outcome) => journal.record(key, outcome),
  };
}

/** Ends a list when enough messages have gone out. A row holds a place until it is known whether its message did. */
class SendLimit {
  #left: number;
  #underWay = 0;
  #change: Deferred<void> | undefined;

  constructor(limit: number) {
    this.#left = limit;
  }

  async *admit(rows: Rows): AsyncGenerator<Row> {
    for await (const row of rows) {
      while (this.#left > 0 && this.#underWay >= this.#left) await (this.#change = deferred()).promise;
      if (this.#left === 0) return;
      this.#underWay++;
      yield row;
    }
  }

  async count(sending: Promise<RowResult>): Promise<RowResult> {
    try {
      const result = await sending;
      if (result.tried && (result.status === 'sent' || result.status === 'inDoubt')) this.#left--;
      return result;
    } finally {
      this.#underWay--;
      this.#change?.resolve();
    }
  }
}
