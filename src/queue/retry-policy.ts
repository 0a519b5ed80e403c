// Decides whether a failed try counts against its message. A fault of the server or of ours must use up nobody's
// attempts, and one reader's refusal must not be retried for ever, whatever the server's words are.
import { retryDelay } from '../async/backoff.js';
import { ConsecutiveFailures, FEW_FAILURES, isLasting, stopsEverybody } from '../delivery/consecutive-failures.js';
import type { DeliveryResult } from '../delivery/deliver-once.js';
import type { MailError } from '../errors/mail-error.js';
import { BoundedCache } from '../template/bounded-cache.js';
import type { WorkerSettings } from './options.js';
import type { QueueOutcome } from './outcome.js';
import type { Settlement } from './store.js';

/** What follows from one try. */
export interface Decision {
  /** There is no outcome when nothing was tried. */
  outcome?: Pick<QueueOutcome, 'attempts' | 'error'> & { status: Exclude<Settlement['status'], 'abandoned'> };
  /** A job that is finished has none. */
  againInMs?: number;
  /** What to pause, and why. */
  pause?: { on: 'worker' | 'newsletter'; reason: MailError };
  /** The next acceptance will probably turn this outcome into `failed`, so it is recorded but not announced. */
  isProvisional?: boolean;
  /** Earlier refusals that this acceptance has shown to be about their readers. They are to be recorded as `failed`. */
  confirmed?: Refusal[];
}

/** Nobody else of a mailing is still untried, so no later reader can give evidence. That is always so for an email. */
export interface EndOfList {
  /** Whether the server has accepted anybody of this mailing. */
  hasTakenMail: boolean;
}

/** A lasting refusal that has not been counted yet. `before` is the entry as its job found it. */
interface Refusal {
  before: QueueOutcome;
  error: MailError;
}

/** What has happened since the server last accepted a message. */
class SinceLastAccepted {
  failures = new ConsecutiveFailures();
  /** How many different messages have failed, apart from those with a history of failing. */
  size = 0;
  /** It was long enough to pause the worker, so the server was refusing everybody. */
  hasPaused = false;
  /** One of its failures blamed the server, so the others may have had the same cause. */
  blamesServer = false;
  undecided: Refusal[] = [];
}

const MAX_REMEMBERED_CHARACTERS = 2_000_000;

export class RetryPolicy {
  readonly #retry: WorkerSettings['retry'];
  /** For each message whose refusal was not counted: how many the server had accepted by then. */
  readonly #refusedAt = new BoundedCache<number>(MAX_REMEMBERED_CHARACTERS);
  #acceptedCount = 0;
  #streak = new SinceLastAccepted();

  constructor(retry: WorkerSettings['retry']) {
    this.#retry = retry;
  }

  decide({ status, error, stop }: DeliveryResult, before: QueueOutcome, list?: EndOfList): Decision {
    const { attempts } = before;
    if (status === 'suppressed') return { outcome: { status, attempts } };
    if (status === 'sent') return this.#noteAcceptance(before);
    if (status === 'failed') return { outcome: { status, attempts: attempts + 1, error } };
    if (error) return this.#weigh({ before, error }, list);
    if (stop!.code === 'ABORTED') return { againInMs: 0 };
    return this.#withoutTry({ before, error: stop! });
  }

  #noteAcceptance(before: QueueOutcome): Decision {
    const { size, hasPaused, blamesServer, undecided } = this.#streak;
    // When the server takes a message that it has refused, it is the server that has changed.
    const hasRecovered = hasPaused || blamesServer || this.#refusedAt.get(keyOf(before)) === this.#acceptedCount;
    const confirmed = hasRecovered
      ? []
      : undecided.filter(({ error }) => size <= FEW_FAILURES || error.scope === 'recipient');
    this.#acceptedCount++;
    this.#streak = new SinceLastAccepted();
    return { outcome: { status: 'sent', attempts: before.attempts + 1 }, confirmed };
  }

  /** The server never saw the recipient or the content: there was no session, the sender was refused, or we failed. */
  #withoutTry(refusal: Refusal): Decision {
    const { error } = refusal;
    // A refused sender belongs to one mailing, and mail from another may go.
    const isAboutMailing = isAboutInput(error) || (error.diagnosis.step === 'mail' && !isAboutVolume(error));
    if (!isAboutMailing)
      return {
        ...this.#excuse(refusal),
        againInMs: error.diagnosis.step === 'mail' ? this.#retry.delayMs : 0,
        pause: { on: 'worker', reason: error },
      };
    if (refusal.before.address === undefined && stopsEverybody(error))
      return this.#weigh(refusal, { hasTakenMail: false });
    return { ...this.#excuse(refusal), pause: { on: 'newsletter', reason: error } };
  }

  #weigh(refusal: Refusal, list: EndOfList | undefined): Decision {
    const { before, error } = refusal;
    const streak = this.#streak;
    const refusedAt = this.#refusedAt.get(keyOf(before));
    // The server has taken other mail since it last refused this message, so it treats this one differently.
    const standsOut = before.attempts > 0 || (refusedAt !== undefined && refusedAt < this.#acceptedCount);
    if (refusedAt === undefined && !standsOut) streak.size++;
    streak.blamesServer ||= error.scope === 'server';
    this.#refusedAt.set(keyOf(before), this.#acceptedCount);
    const pause = this.#pauseAfter(error, error.maybeDelivered || (refusedAt === undefined && !standsOut));
    if (error.maybeDelivered) return { outcome: { status: 'inDoubt', attempts: before.attempts + 1, error }, pause };

    const isFew = streak.size <= FEW_FAILURES;
    const isRepeat = before.status === 'deferred';
    const countsAtEnd = (): boolean => {
      if (!list || streak.hasPaused || isAboutVolume(error)) return false;
      if (error.scope === 'recipient') return isFew || list.hasTakenMail;
      if (error.scope === 'server') return isRepeat && isFew;
      return isFew || (list.hasTakenMail && isRepeat && before.address !== undefined);
    };
    if ((standsOut && isFew) || countsAtEnd()) return { ...this.#count(refusal), pause };
    const isUndecided = isLasting(error) && refusedAt === undefined && !streak.hasPaused;
    if (isUndecided) streak.undecided.push(refusal);
    return { ...this.#excuse(refusal), pause, isProvisional: isUndecided && error.scope === 'recipient' };
  }

  #pauseAfter(error: MailError, isNew: boolean): Decision['pause'] {
    const streak = this.#streak;
    const reason = isNew ? streak.failures.add(error) : undefined;
    if (reason) [streak.failures, streak.hasPaused, streak.undecided] = [new ConsecutiveFailures(), true, []];
    const isBlocked = error.scope === 'server' && streak.size > FEW_FAILURES;
    if (!reason && !isBlocked && !streak.hasPaused && !error.diagnosis.slowDown) return undefined;
    return { on: error.scope === 'message' ? 'newsletter' : 'worker', reason: reason ?? error };
  }

  /** Should the failure be about this message after all, its delay lets the others pass. */
  #excuse({ before: { attempts }, error }: Refusal): Decision {
    return { outcome: { status: 'deferred', attempts, error }, againInMs: this.#retry.delayMs };
  }

  #count({ before, error }: Refusal): Decision {
    const attempts = before.attempts + 1;
    if (isLasting(error) || attempts >= this.#retry.attempts) return { outcome: { status: 'failed', attempts, error } };
    return { outcome: { status: 'deferred', attempts, error }, againInMs: retryDelay(this.#retry, attempts) };
  }
}

/** An abort or a disconnected Mailer has the scope `caller` too, but says nothing about the mail that met it. */
export function isAboutInput({ scope, code }: MailError): boolean {
  return scope === 'caller' && code !== 'ABORTED' && code !== 'CLOSED';
}

/** A quota or throttling passes with time, however few messages have met it. */
function isAboutVolume({ scope, diagnosis: { reason, slowDown } }: MailError): boolean {
  return scope === 'server' && (Boolean(slowDown) || reason === 'quota-spent' || reason === 'rate-limited');
}

function keyOf({ id, address }: QueueOutcome): string {
  return `${address ?? ''} ${id}`;
}
