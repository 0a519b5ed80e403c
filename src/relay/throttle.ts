// How fast one server may be used: the caller's rate limits, a pause while the server struggles, and how many
// connections it seems to take.
import { Backoff, retryDelay } from '../async/backoff.js';
import { Fifo } from '../async/fifo.js';
import type { RateLimit, RelaySettings } from './request.js';

export class Throttle {
  /** Every queued message may cause a pause, so its length must not go on doubling with the length of the queue. */
  readonly pause: Backoff;
  readonly #settings: RelaySettings;
  readonly #windows: RateWindow[];
  /** How many earlier sends have been counted for each time. */
  readonly #earlierCounts = new Map<number, number>();
  /** When the first MAIL was written, in Unix milliseconds. */
  #firstSendTime = Infinity;
  #connectionLimit: number;
  /** How many times in a row one more connection was tried and failed. Each makes the next try wait longer. */
  #cuts = 0;
  #hasGrownSinceCut = true;
  #growAt = 0;

  constructor(settings: RelaySettings) {
    this.#settings = settings;
    this.#windows = settings.rateLimits.map((limit) => new RateWindow(limit));
    this.#connectionLimit = settings.maxConnections;
    this.pause = new Backoff(settings.retry, settings.retry.attempts);
  }

  /** How many connections to use now. It is below `maxConnections` after the server has refused or throttled some. */
  get connectionLimit(): number {
    return this.#connectionLimit;
  }

  /** How long until the next MAIL may be written. Behind others that are `ahead` of it, this is an estimate. */
  waitMs(ahead = 0): number {
    let waitMs = this.pause.leftMs;
    for (const window of this.#windows) waitMs = Math.max(waitMs, window.waitMs(ahead));
    return waitMs;
  }

  /** Counts one MAIL against the rate limits. */
  takeToken(): void {
    if (this.#windows.length === 0) return;
    if (this.#firstSendTime === Infinity) this.#firstSendTime = Date.now();
    const start = { at: performance.now() };
    for (const window of this.#windows) window.add(start);
    // MAIL leaves at some time in this turn of the event loop, which may be long. Its end is the safe time to count from.
    // This is a matter of the clock and nothing waits for it, so it follows fake timers.
    setImmediate(() => (start.at = performance.now()));
  }

  /** A journal that is resumed twice reports the same sends again, and our own too. Each still counts once. */
  countEarlierSends(times: readonly number[]): void {
    const [unixNow, now] = [Date.now(), performance.now()];
    const counts = new Map<number, number>();
    const starts: Start[] = [];
    for (const time of times) {
      const isInWindow = this.#windows.some(({ limit }) => time + limit.perMs > unixNow);
      if (!isInWindow || time >= this.#firstSendTime) continue;
      const count = (counts.get(time) ?? 0) + 1;
      counts.set(time, count);
      if (count <= (this.#earlierCounts.get(time) ?? 0)) continue;
      this.#earlierCounts.set(time, count);
      starts.push({ at: now - Math.max(0, unixNow - time) });
    }
    for (const window of this.#windows) window.merge(starts);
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

/** When a MAIL was written, by `performance.now()`. */
interface Start {
  at: number;
}

/** One rate limit, with the MAIL commands that still count against it. */
class RateWindow {
  readonly limit: RateLimit;
  readonly #starts = new Fifo<Start>();

  constructor(limit: RateLimit) {
    this.limit = limit;
  }

  waitMs(ahead: number): number {
    const { messages, perMs } = this.limit;
    const now = performance.now();
    while ((this.#starts.first?.at ?? Infinity) + perMs <= now) this.#starts.shift();
    const excess = this.#starts.size + ahead - messages;
    return excess < 0 ? 0 : (this.#starts.first?.at ?? now) + perMs - now + (excess * perMs) / messages;
  }

  add(start: Start): void {
    this.#starts.push(start);
  }

  /** Adds starts of any age. Only the latest `messages` of all decide when the next may go. */
  merge(starts: readonly Start[]): void {
    const all = [...starts];
    while (this.#starts.size > 0) all.push(this.#starts.shift()!);
    for (const start of all.sort((a, b) => a.at - b.at).slice(-this.limit.messages)) this.#starts.push(start);
  }
}
