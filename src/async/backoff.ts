// The one back-off: each failure in a row doubles the wait. Retries, a throttled server and a paused worker all use it.

export interface Delays {
  /** The wait after the first failure. */
  delayMs: number;
  maxDelayMs: number;
}

/** Each wait is longer by up to this share, so that messages that failed together do not come back together. */
const JITTER = 0.25;

/** How long to wait after the `failures`th failure in a row. */
export function retryDelay({ delayMs, maxDelayMs }: Delays, failures: number): number {
  return Math.min(maxDelayMs, delayMs * 2 ** Math.min(failures - 1, 40) * (1 + JITTER * Math.random()));
}

/** A pause that doubles each time that it begins, until it is reset. */
export class Backoff {
  readonly #delays: Delays;
  readonly #maxSteps: number;
  #until = 0;
  #steps = 0;

  constructor(delays: Delays, maxSteps = Infinity) {
    this.#delays = delays;
    this.#maxSteps = maxSteps;
  }

  get leftMs(): number {
    return Math.max(0, this.#until - performance.now());
  }

  /** Failures that come during a pause have the same cause as the one that began it, so they do not lengthen it. */
  begin(): void {
    if (this.leftMs === 0) this.extend(retryDelay(this.#delays, Math.min(++this.#steps, this.#maxSteps)));
  }

  /** Makes the pause last for at least `ms` from now. */
  extend(ms: number): void {
    this.#until = Math.max(this.#until, performance.now() + ms);
  }

  /** Makes the next pause as short as the first. One that is under way goes on. */
  reset(): void {
    this.#steps = 0;
  }
}
