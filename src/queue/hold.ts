import { retryDelay } from '../mailer/pace.js';
import type { WorkerSettings } from './options.js';

const FIRST_MS = 1000;
const LONGEST_MS = 60_000;
const SHORTEST_MS = 100;

/** A pause in some work that is failing through no fault of its readers. It doubles until something is sent. */
export class Hold {
  readonly #delays: WorkerSettings['retry'];
  #until = 0;
  #count = 0;

  constructor(retry: WorkerSettings['retry']) {
    const within = (ms: number, most: number): number => Math.max(SHORTEST_MS, Math.min(ms, most));
    this.#delays = {
      ...retry,
      delayMs: within(retry.delayMs, FIRST_MS),
      maxDelayMs: within(retry.maxDelayMs, LONGEST_MS),
    };
  }

  get leftMs(): number {
    return Math.max(0, this.#until - performance.now());
  }

  /** Failures that come during a pause are echoes of its cause, and do not lengthen it. */
  begin(): void {
    if (this.leftMs === 0) this.extend(retryDelay(this.#delays, ++this.#count));
  }

  extend(ms: number): void {
    this.#until = Math.max(this.#until, performance.now() + Math.min(ms, LONGEST_MS));
  }

  noteSuccess(): void {
    this.#count = 0;
  }
}
