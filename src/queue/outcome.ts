import type { DeliveryStatus } from '../delivery/deliver-once.js';
import type { MailError } from '../errors/mail-error.js';

// What the queue tells its users about an email or a newsletter.
/**
 * - `queued`: not tried yet. `deferred`: certainly not sent, and will be tried again.
 * - `sending`: a worker has claimed it. If that worker dies, it becomes `inDoubt`.
 * - `sent`: the server accepted it. `suppressed`: `suppress` said so.
 * - `failed`: certainly not sent: refused for good, out of attempts, or cancelled.
 * - `inDoubt`: the server may have it, so it is not sent again unasked.
 */
export type QueueStatus = DeliveryStatus | 'queued' | 'sending' | 'suppressed';

export const STATUSES = ['queued', 'deferred', 'sending', 'sent', 'suppressed', 'failed', 'inDoubt'] as const;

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
}
