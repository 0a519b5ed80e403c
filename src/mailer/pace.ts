import { Fifo } from './fifo.js';
import type { MailerSettings, RetrySettings } from './options.js';

const JITTER = 0.25;

/** How long to wait after the `failures`th failure in a row. */
export function retryDelay({ delayMs, maxDelayMs }: RetrySettings, failures: number): number {
  return Math.min(maxDelayMs, delayMs * 2 ** Math.min(failures - 1, 40) * (1 + JITTER * Math.random()));
}

/** How fast the whole pool may go: the caller's rate limit, and backing off while the server struggles. */
export class Pace {
  readonly #settings: MailerSettings;
  /** When each MAIL of the last window was written. */
  readonly #starts = new Fifo<{ at: number }>();
  #pausedUntil = 0;
  #pausesInARow = 0;
  #connectionLimit: number;
  /** Cuts in a row that each undid a step of growth. Each makes it slower to try one more connection. */
  #cuts = 0;
  #hasGrownSinceCut = true;
  #growAt = 0;

  constructor(settings: MailerSettings) {
    this.#settings = settings;
    this.#connectionLimit = settings.maxConnections;
  }

  get connectionLimit(): number {
    return this.#connectionLimit;
  }

  /** How long until the next MAIL may be written. */
  waitMs(): number {
    const now = performance.now();
    const { rateLimit } = this.#settings;
    if (!rateLimit) return this.#pausedUntil - now;
    while ((this.#starts.first?.at ?? Infinity) + rateLimit.perMs <= now) this.#starts.shift();
    const tokenAt = this.#starts.size < rateLimit.messages ? 0 : this.#starts.first!.at + rateLimit.perMs;
    return Math.max(this.#pausedUntil, tokenAt) - now;
  }

  takeToken(): void {
    if (!this.#settings.rateLimit) return;
    const start = { at: performance.now() };
    this.#starts.push(start);
    // MAIL leaves at some time in this turn, which may be a long one. Its end is the safe time to count from.
    setImmediate(() => (start.at = performance.now()));
  }

  /** Failures that come during a pause are echoes of its cause, and do not lengthen it. */
  pause(): void {
    const now = performance.now();
    const { retry } = this.#settings;
    // Every queued message may cause pauses, so their length must not go on doubling with the length of the queue.
    if (now >= this.#pausedUntil)
      this.#pausedUntil = now + retryDelay(retry, Math.min(++this.#pausesInARow, retry.attempts));
  }

  /** With nothing left to send, the next message starts afresh. */
  forgetPauses(): void {
    this.#pausesInARow = 0;
  }

  cutConnections(limit: number): void {
    if (Math.max(1, limit) < this.#connectionLimit && this.#hasGrownSinceCut) this.#cuts++;
    this.#hasGrownSinceCut = false;
    this.#connectionLimit = Math.max(1, Math.min(this.#connectionLimit, limit));
    this.#scheduleGrowth();
  }

  slowDown(openConnections: number): void {
    if (performance.now() < this.#pausedUntil) return;
    this.pause();
    this.cutConnections(Math.ceil(openConnections / 2));
  }

  noteSuccess(): void {
    this.#pausesInARow = 0;
    const isFull = this.#connectionLimit === this.#settings.maxConnections;
    if ((isFull && this.#cuts === 0) || performance.now() < this.#growAt) return;
    // The last step has held, so the trouble is over.
    if (this.#hasGrownSinceCut) this.#cuts = 0;
    if (!isFull) this.#connectionLimit++;
    this.#hasGrownSinceCut = true;
    this.#scheduleGrowth();
  }

  #scheduleGrowth(): void {
    this.#growAt =
      Math.max(performance.now(), this.#pausedUntil) + retryDelay(this.#settings.retry, Math.max(1, this.#cuts));
  }
}
