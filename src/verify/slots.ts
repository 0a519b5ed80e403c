import { unlessAborted } from '../waiting/abort.js';
import { type Deferred, deferred } from '../waiting/deferred.js';

/** Lets a fixed number of jobs run at once, in the order in which they came. */
export class Slots {
  readonly #waiting = new Set<Deferred<void>>();
  #free: number;

  constructor(count: number) {
    this.#free = count;
  }

  /** Rejects with `ABORTED` if `signal` fires before the job has started. */
  async run<T>(signal: AbortSignal | undefined, job: () => Promise<T>): Promise<T> {
    const turn = deferred();
    this.#waiting.add(turn);
    this.#admit();
    try {
      await unlessAborted(turn.promise, signal);
      return await job();
    } finally {
      const wasAdmitted = !this.#waiting.delete(turn);
      if (wasAdmitted) this.#free++;
      this.#admit();
    }
  }

  #admit(): void {
    for (const turn of this.#waiting) {
      if (this.#free === 0) return;
      this.#free--;
      this.#waiting.delete(turn);
      turn.resolve();
    }
  }
}
