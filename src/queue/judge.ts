import { amend, type MailError } from '../errors/mail-error.js';
import { retryDelay } from '../mailer/pace.js';
import { BoundedCache } from '../newsletter/bounded-cache.js';
import type { Result } from '../newsletter/courier.js';
import { isAboutAccount } from '../newsletter/failure-scope.js';
import { Streak } from '../newsletter/streak.js';
import type { Settlement } from './mailing-record.js';
import type { WorkerSettings } from './options.js';
import type { QueueOutcome } from './outcome.js';

/** What follows from one try. */
export interface Ruling {
  /** Missing when nothing was tried. */
  outcome?: Pick<QueueOutcome, 'attempts' | 'error'> & { status: Exclude<Settlement['status'], 'abandoned'> };
  /** Missing when the job is finished. */
  againInMs?: number;
  /** What to pause, and why. */
  hold?: { on: 'worker' | 'newsletter'; reason: MailError };
}

/** When more messages than this in a row are refused in words about us, the words are believed. */
const MAX_BLOCKED_ALONE = 3;
const MAX_REMEMBERED_CHARACTERS = 2_000_000;

/** Decides whom a failure is held against, so that a fault of the server or of ours uses up nobody's attempts. */
export class Judge {
  readonly #retry: WorkerSettings['retry'];
  /** For each message that was refused in words about us: `#successes` at its first refusal. */
  readonly #blockedAt = new BoundedCache<number>(MAX_REMEMBERED_CHARACTERS);
  #successes = 0;
  #sinceSuccess = { streak: new Streak(), hasHeld: false, blocked: 0 };

  constructor(retry: WorkerSettings['retry']) {
    this.#retry = retry;
  }

  rule(result: Result, before: QueueOutcome, neverReachedServer: boolean): Ruling {
    const { status } = result;
    const { attempts } = before;
    const error = result.error ?? result.stop;
    if (status === 'suppressed') return { outcome: { status, attempts } };
    if (!error) {
      this.#successes++;
      this.#sinceSuccess = { streak: new Streak(), hasHeld: false, blocked: 0 };
      return { outcome: { status: 'sent', attempts: attempts + 1 } };
    }
    if (!status && error.code === 'ABORTED') return { againInMs: 0 };
    if (neverReachedServer) return { ...this.#excuse(before, error, 'worker'), againInMs: 0 };
    if (status !== 'inDoubt' && isAboutAccount(error)) return this.#excuse(before, error, 'worker');
    const isBlocked = !status || result.tried?.scope === 'route';
    // Asked in any case, since it also takes note of the refusal.
    if (isBlocked && (!this.#isBlockedAlone(before) || !status)) return this.#excuse(before, error, 'newsletter');
    return this.#charge(result, before, error);
  }

  /** Should the failure be about this message after all, its delay lets the others pass. */
  #excuse({ attempts }: QueueOutcome, error: MailError, on: 'worker' | 'newsletter'): Ruling {
    const outcome = { status: 'deferred', attempts, error } as const;
    return { outcome, againInMs: this.#retry.delayMs, hold: { on, reason: error } };
  }

  #charge(result: Result, before: QueueOutcome, error: MailError): Ruling {
    const { status, tried, confirmFailure } = result;
    const hold = tried && this.#weigh(result, error);
    const counted = { attempts: before.attempts + 1, error };
    if (status === 'inDoubt') return { outcome: { status, ...counted }, hold };
    // A refusal that does not say whom it is about must come twice, from a server that is not refusing everybody.
    const isConfirmed = confirmFailure && tried?.wasDeferred && !this.#sinceSuccess.hasHeld;
    if (status !== 'deferred' || isConfirmed || counted.attempts >= this.#retry.attempts) {
      return { outcome: { status: 'failed', ...counted }, hold };
    }
    return { outcome: { status, ...counted }, againInMs: retryDelay(this.#retry, counted.attempts), hold };
  }

  #weigh(result: Result, error: MailError): Ruling['hold'] {
    if (!this.#sinceSuccess.streak.add(result)) return undefined;
    Object.assign(this.#sinceSuccess, { streak: new Streak(), hasHeld: true });
    const message = `Many messages in a row failed in the same way. The last: ${error.message}`;
    return { on: 'worker', reason: amend(error, {}, message) };
  }

  /** Whether the server has taken others since it first refused this message, or refuses hardly any other. */
  #isBlockedAlone({ id, address }: QueueOutcome): boolean {
    const key = `${address ?? ''} ${id}`;
    const last = this.#blockedAt.get(key);
    if (last !== undefined && last < this.#successes) return true;
    if (last === undefined) this.#sinceSuccess.blocked++;
    this.#blockedAt.set(key, this.#successes);
    return last !== undefined && this.#sinceSuccess.blocked <= MAX_BLOCKED_ALONE;
  }
}
