// The writes that a worker must not lose. A store takes none while it is away, full or locked, so they are repeated.
import { setTimeout as sleep } from 'node:timers/promises';
import { abortError, unlessAborted } from '../../async/abort.js';
import { MailError } from '../../errors/mail-error.js';

const REPEAT_AFTER_MS = 500;

export class OwedWrites {
  /** How many outcomes the store has yet to take. */
  count = 0;
  readonly #storeName: string;
  readonly #closed: AbortSignal;
  readonly #report: (error: unknown, advice: string) => void;

  constructor(storeName: string, closed: AbortSignal, report: (error: unknown, advice: string) => void) {
    this.#storeName = storeName;
    this.#closed = closed;
    this.#report = report;
  }

  /** Only the closing of the store ends the repeating. */
  async repeatUntilTaken<T>(write: () => Promise<T>, { isOutcome } = { isOutcome: true }): Promise<T> {
    const signal = this.#closed;
    if (isOutcome) this.count++;
    while (!signal.aborted) {
      try {
        const reply = await unlessAborted(write(), signal);
        if (isOutcome) this.count--;
        return reply;
      } catch (error) {
        if (signal.aborted) break;
        this.#report(error, 'An outcome waits to be recorded.');
        await sleep(REPEAT_AFTER_MS);
      }
    }
    throw abortError(signal);
  }

  checkNoneLeft(cause: unknown): void {
    if (this.count === 0) return;
    const message = `The worker closed before ${this.#storeName} had all its outcomes, so those will be reported in doubt.`;
    throw new MailError('CONNECTION_FAILED', message, { cause });
  }
}
