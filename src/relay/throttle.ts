// How fast one server may be used: the caller's rate limit, a pause while the server struggles, and how many
// connections it seems to take.
import { Backoff, retryDelay } from '../async/backoff.js';
import { Fifo } from '../async/fifo.js';
import type { RelaySettings } from './request.js';

export class Throttle {
  /** Every queued message may cause a pause, so its length must not go on doubling with the length of the queue. */
  readonly pause: Backoff;
  readonly #settings: RelaySettings;
  /** When each MAIL of the rate limit's last window was written. */
  readonly #starts = new Fifo<{ at: number }>();
  #connectionLimit: number;
  /** How many times in a row one more connection was tried and failed. Each makes the next try wait longer. */
  #cuts = 0;
  #hasGrownSinceCut = true;
  #growAt = 0;

  constructor(settings: RelaySettings) {
    this.#settings = settings;
    this.#connectionLimit = settings.maxConnections;
    this.pause = new Backoff(settings.retry, settings.retry.attempts);
  }

  /** How many connections to use now. It is below `maxConnections` after the server has refused or throttled some. */
  get connectionLimit(): number {
    return this.#connectionLimit;
  }

  /** How long until the next MAIL may be written. */
  waitMs(): number {
    const { rateLimit } = this.#settings;
    if (!rateLimit) return this.pause.leftMs;
    const now = performance.now();
    while ((this.#starts.first?.at ?? Infinity) + rateLimit.perMs <= now) this.#starts.shift();
    const tokenAt = this.#starts.size < rateLimit.messages ? 0 : this.#starts.first!.at + rateLimit.perMs;
    return Math.max(this.pause.leftMs, tokenAt - now);
  }

  /** Counts one MAIL against the rate limit. */
  takeToken(): void {
    if (!this.#settings.rateLimit) return;
    const start = { at: performance.now() };
    this.#starts.push(start);
    // MAIL leaves at some time in this turn of the event loop, which may be long. Its end is the safe time to count from.
    setImmediate(() => (start.at = performance.now()));
  }

  cutConnections(limit: number): void {
    if (Math.max(1, limit) < this.#connectionLimit && this.#hasGrownSinceCut) this.#cuts++;
    this.#hasGrownSinceCut = false;
    this.#connectionLimit = Math.max(1, Math.min(this.#connectionLimit, limit));
    this.#scheduleGrowth();
  }

  /** Pauses, and halves the connections, because the server has asked for less. */
  slowDown(openConnections: number): void {
    if (this.pause.leftMs > 0) return;
    this.pause.begin();
    this.cutConnections(Math.ceil(openConnections / 2));
  }

  /** Allows one more connection, if the last cut is long enough ago. */
  noteSuccess(): void {
    this.pause.reset();
    const isFull = this.#connectionLimit === this.#settings.maxConnections;
    if ((isFull && this.#cuts === 0) || performance.now() < this.#growAt) return;
    // The last connection that was added has not been refused, so the trouble is over.
    if (this.#hasGrownSinceCut) this.#cuts = 0;
    if (!isFull) this.#connectionLimit++;
    this.#hasGrownSinceCut = true;
    this.#scheduleGrowth();
  }

  #scheduleGrowth(): void {
    this.#growAt = performance.now() + this.pause.leftMs + retryDelay(this.#settings.retry, Math.max(1, this.#cuts));
  }
}
