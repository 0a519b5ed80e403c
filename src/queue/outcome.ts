// What the queue tells its users about an email or a newsletter.
import type { DeliveryStatus } from '../delivery/deliver-once.js';
import type { MailError } from '../errors/mail-error.js';

/**
 * - `queued`: not tried yet. `deferred`: certainly not sent, and will be tried again.
 * - `sending`: a worker has claimed it. If that worker dies, it becomes `inDoubt`.
 * - `sent`: the server accepted it. `suppressed`: `suppress` said so.
 * - `failed`: certainly not sent: refused for good, out of attempts, or cancelled.
 * - `inDoubt`: the server may have it, so it is not sent again unasked.
 */
export type QueueStatus = DeliveryStatus | 'queued' | 'sending' | 'suppressed';

export const STATUSES = ['queued', 'deferred', 'sending', 'sent', 'suppressed', 'failed', 'inDoubt'] as const;

export function isWaiting(status: QueueStatus): boolean {
  return status === 'queued' || status === 'deferred';
}

export function isPending(status: QueueStatus): boolean {
  return isWaiting(status) || status === 'sending';
}

/** Where one email, or one reader of a newsletter, stands. */
export interface QueueOutcome {
  /** The email's key, or the newsletter's id. */
  id: string;
  /** Only a newsletter has this. It is the reader's `Address.key`. */
  address?: string;
  status: QueueStatus;
  /** The tries that counted against `retry.attempts`. */
  attempts: number;
  /** The statuses `deferred`, `failed` and `inDoubt` come with an error. */
  error?: MailError;
}

/** How many readers of a newsletter have each status. */
export interface QueueProgress extends Record<QueueStatus, number> {
  total: number;
  /** Those who are `queued`, `deferred` or `sending`. At 0, all that was enqueued is finished. */
  pending: number;
}

export type Counts = Record<QueueStatus, number>;

export function noCounts(): Counts {
  return { queued: 0, deferred: 0, sending: 0, sent: 0, suppressed: 0, failed: 0, inDoubt: 0 };
}

export function progressOf(counts: Counts): QueueProgress {
  const progress = { total: 0, pending: 0, ...noCounts() };
  for (const status of STATUSES) {
    progress[status] = counts[status];
    progress.total += counts[status];
    if (isPending(status)) progress.pending += counts[status];
  }
  return progress;
}

export interface NewsletterProgress extends QueueProgress {
  id: string;
  isCancelled: boolean;
}

/** The counts of everything in a queue. */
export interface QueueSummary {
  /** All single emails together. */
  emails: QueueProgress;
  newsletters: NewsletterProgress[];
}

/** An email or a reader of a newsletter, as `list` yields it. */
export interface QueueItem extends QueueOutcome {
  kind: 'email' | 'newsletter';
  /** Only an email has this. Look for it in the server's log when the email is in doubt. */
  messageId?: string;
}

/** What `retry` did with each email or reader that was `deferred`, `failed` or `inDoubt`. */
export interface QueueRetried {
  retried: number;
  /** They are retried only with `resendInDoubt`. */
  leftInDoubt: number;
  /** They are retried only when their `id` is given. */
  leftCancelled: number;
  /** An older postwire finished these readers and kept no row for them. Enqueue the list again with `retryFailed`. */
  withoutRow: number;
}

/** What `cancel` did with each email or reader that was pending. */
export interface QueueCancelled {
  cancelled: number;
  /** A worker had claimed them already, so they may still arrive. */
  tooLate: number;
}

/** An email that is in the queue. */
export interface QueuedEmail {
  /** Pass this to `outcomeOf`. */
  key: string;
  messageId: string;
  /** False when the key had been enqueued before, so that this call added nothing. */
  isNew: boolean;
}

/** What became of the rows of a list. Each is counted once. */
export interface QueuedNewsletter {
  queued: number;
  /** An earlier call enqueued them, whatever has become of them since. */
  alreadyQueued: number;
  /** Rows with a bad address, or that cannot be rendered. */
  failed: number;
  duplicate: number;
  /** Rows whose consent column says no. */
  suppressed: number;
}
