// What the queue needs of the place where it keeps its mail. The rest of `queue` is policy, and knows only these
// interfaces. A new kind of store implements them in a folder under stores/, and is added to stores/open.ts.
//
// A store keeps two things. Each mailing has a record, with its content and an entry for each reader (an email has
// one, whose reader is ''). Each waiting reader also has a job, which only says whose turn it is.
import type { DeliveryStatus } from '../delivery/deliver-once.js';
import { MailError } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import type { RateLimit } from '../relay/request.js';
import type { EnqueueOptions } from './options.js';
import type { Counts, NewsletterProgress, QueueItem, QueueOutcome, QueueProgress, QueueStatus } from './outcome.js';
import type { JobData, Mailing, Payload } from './payloads.js';

/** The side that `MailQueue` uses. Each method may be repeated, so the same call mends an enqueue that died halfway. */
export interface ProducerStore {
  /**
   * Stores a mailing's content unless it is there, and resolves to the digest and stamp that stand. With `retryFailed`,
   * it lifts a cancel. The error of a store that fails halfway ends with `advice`.
   */
  open(mailing: Mailing, payload: Payload, options: AddOptions): Promise<Pick<Payload, 'digest' | 'stamp'>>;
  /**
   * Enters the readers who are new or are to be resent, and resolves to their number. It also makes sure that every
   * waiting reader among them has a job. Resolves to `undefined` if the record with this digest has expired.
   */
  add(mailing: Mailing, digest: string, readers: NewReader[], options: AddOptions): Promise<number | undefined>;
  /** Does `open`, and then `add` for an email's one entry, in as few writes as the store can. */
  addEmail(mailing: Mailing, payload: Payload, options: AddOptions): Promise<AddedEmail>;
  look(mailing: Mailing, reader: string): Promise<Entry | undefined>;
  progress(mailing: Mailing): Promise<QueueProgress | undefined>;
  /** Some of a newsletter's outcomes, or of those that have one of the `statuses`. */
  page(
    mailing: Mailing,
    cursor: string | undefined,
    statuses?: readonly QueueStatus[],
  ): Promise<OutcomePage<QueueOutcome>>;
  /** Some of the emails that have one of the `statuses`. */
  emails(cursor: string | undefined, statuses: readonly QueueStatus[]): Promise<OutcomePage<QueueItem>>;
  countEmails(): Promise<Counts>;
  newsletters(): Promise<NewsletterProgress[]>;
  /** Sets or clears the mark that makes workers fail what is left. Resolves to whether there is such a mailing. */
  setCancelled(mailing: Mailing, isCancelled: boolean): Promise<boolean>;
  /** Makes an entry due now, if it still has `status`. One that was finished is `queued` anew, with no attempts. */
  requeue(mailing: Mailing, reader: string, status: QueueStatus): Promise<Requeued>;
  /** Fails a waiting entry, and resolves to whether it was one. */
  withdraw(mailing: Mailing, reader: string, error: MailError): Promise<boolean>;
  close(): Promise<void>;
}

/** The side that `QueueWorker` uses. A method with `stop` rejects when that fires, or when the store does not answer in time. */
export interface WorkerStore {
  /** Starts to call `run` with each job's data, emails first. `run` resolves to the time after which the job is due again, if it is. */
  start(run: (data: unknown) => Promise<number | undefined>, concurrency: number): void;
  /** Takes no jobs for a while, which leaves them to workers that fare better. */
  pause(ms: number): void;
  look(mailing: Mailing, reader: string, stop: AbortSignal): Promise<Entry | undefined>;
  payload(mailing: Mailing, stop: AbortSignal): Promise<Payload | undefined>;
  progress(mailing: Mailing, stop: AbortSignal): Promise<QueueProgress | undefined>;
  /** Marks a waiting entry as `sending` for `owner`, durably. Otherwise it resolves to the status that is in the way. */
  claim(mailing: Mailing, reader: string, owner: string, stop: AbortSignal): Promise<QueueStatus | undefined>;
  /** Waits for as long as the store takes, and resolves to whether it was recorded. Writes take effect in the order of their calls. */
  settle(mailing: Mailing, reader: string, settlement: Settlement): Promise<boolean>;
  /** A rate limit that all workers of this queue share. With several servers, each `server` has its own. */
  rateTokens(limit: RateLimit, server?: string): RateTokens;
  /** After `pause`, waits until the jobs in hand are given back and their outcomes are stored. It throws if some are not. */
  drain(giveUp: AbortSignal): Promise<void>;
  close(): Promise<void>;
}

/** A token counts against the limit from when it is taken until `perMs` after it is spent, or after its lease ends. */
export interface RateTokens {
  /** Resolves to 0 with the token, or else to the least time until there is one. */
  take(id: string, leaseMs: number, stop: AbortSignal): Promise<number>;
  /** If the store never hears of either of these, the token only counts for longer. */
  spend(id: string): void;
  giveBack(id: string): void;
}

/** Pass the `cursor` of each page to get the next, until there is none. A page may be empty before that. */
export interface OutcomePage<T> {
  cursor: string | undefined;
  outcomes: T[];
}

/** With `changed`, the entry no longer had the status. With `withoutRow`, the store has not kept the reader's row. */
export type Requeued = 'queued' | 'changed' | 'withoutRow';

/** `count` is what `add` gives, and so is `undefined` if other content has the key. */
export type AddedEmail = Pick<Payload, 'digest' | 'stamp'> & { count: number | undefined };

export type NewReader = Pick<JobData, 'reader' | 'row'>;
export type AddOptions = Omit<EnqueueOptions, 'key'> & { keepMs: number; advice: string };

/** One reader's entry, with what a worker needs to know of its mailing. */
export interface Entry {
  outcome: QueueOutcome;
  /** It differs for a mailing that has expired and was enqueued anew under the same id. */
  edition: string;
  isCancelled: boolean;
  /** Only an email has one here. */
  messageId: string | undefined;
}

/**
 * An outcome to record. A store allows only these changes:
 * - `sent` replaces any status, and nothing replaces `sent`.
 * - An entry that `owner` has claimed takes any outcome.
 * - A waiting entry takes an outcome that has no `owner`, or one that is `inDoubt`.
 */
export interface Settlement {
  /** `abandoned` turns somebody else's claim into `inDoubt`, and lets its owner still record the true outcome. */
  status: DeliveryStatus | 'suppressed' | 'abandoned';
  /** Present when it ends a claim. */
  owner?: string;
  /** The count never goes down. */
  attempts?: number;
  error?: MailError;
}

/** The `diagnosis.reason` of what a store reports about its own settings. Such a warning holds no work up. */
export const STORE_WARNING = 'store-warning';

export function missingRecord({ kind, id }: { kind: string; id: string }): MailError {
  const causes = 'It was never enqueued under this queue name, has expired, or was deleted or evicted';
  return new MailError('INVALID_INPUT', `The queue has no record of the ${kind} ${quote(id)}. ${causes}.`);
}
