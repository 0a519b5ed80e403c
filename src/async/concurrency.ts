// Runs many asynchronous tasks a few at a time, without reading far ahead in their source.
import { MailError, toMailError } from '../errors/mail-error.js';
import { type Deferred, deferred, onAbort, unlessAborted } from './abort.js';

interface Batch<T, R> {
  /** How many items may be started and not yet yielded. */
  window: number;
  signal?: AbortSignal;
  /** Starts one item. `stop` fires when the batch is aborted or left. A throw or rejection ends the batch. */
  start: (item: T, index: number, stop: AbortSignal) => Promise<R>;
}

/**
 * Works through a source a few items at a time and yields each result as it comes, also while the source is slow.
 * On abort or any failure, it yields the results of all that was started and then throws.
 */
export async function* asCompleted<T, R>(
  source: Iterable<T> | AsyncIterable<T>,
  batch: Batch<T, R>,
): AsyncGenerator<R> {
  const iterator = iteratorOf(source);
  const stopper = new AbortController();
  const results: R[] = [];
  let [started, running] = [0, 0];
  let [isReading, isExhausted] = [false, false];
  let failure: { error: unknown } | undefined;
  let wake: (() => void) | undefined;

  const fail = (error: unknown): void => {
    failure ??= { error };
    wake?.();
  };
  const mayStart = (): boolean => !failure && !stopper.signal.aborted;
  const run = async (item: T): Promise<void> => {
    running++;
    try {
      results.push(await batch.start(item, started++, stopper.signal));
    } catch (error) {
      fail(error);
    }
    running--;
    wake?.();
  };
  const fillWindow = async (): Promise<void> => {
    isReading = true;
    try {
      while (mayStart() && !isExhausted && running + results.length < batch.window) {
        const next = await iterator.next();
        if (next.done) isExhausted = true;
        else if (mayStart()) void run(next.value);
      }
    } catch (error) {
      isExhausted = true;
      fail(toMailError(error, 'INVALID_INPUT', 'The source failed'));
    }
    isReading = false;
    wake?.();
  };
  const change = (): Promise<void> => new Promise((resolve) => (wake = resolve));
  const stopWatching = onAbort(batch.signal, (error) => {
    stopper.abort(batch.signal?.reason);
    fail(error);
  });

  try {
    for (;;) {
      if (!isReading && !isExhausted && mayStart() && running + results.length < batch.window) void fillWindow();
      if (results.length > 0) yield results.shift()!;
      else if (running === 0 && (failure || isExhausted)) break;
      else await change();
    }
    if (failure) throw failure.error;
  } finally {
    stopWatching();
    stopper.abort();
    while (running > 0) await change();
    // A source that is stuck in next() would hold return() for ever, so that one is not waited for.
    const closing = isExhausted
      ? undefined
      : Promise.resolve()
          .then(() => iterator.return?.())
          .catch(() => {});
    if (!isReading) await closing;
  }
}

function iteratorOf<T>(source: Iterable<T> | AsyncIterable<T>): Iterator<T> | AsyncIterator<T> {
  if (typeof source === 'object' && source !== null) {
    if (Symbol.asyncIterator in source) return source[Symbol.asyncIterator]();
    if (Symbol.iterator in source) return source[Symbol.iterator]();
  }
  throw new MailError('INVALID_INPUT', 'Expected an array, an iterable or an async iterable.');
}

/** Lets a fixed number of jobs run at once, in the order in which they came. */
export class ConcurrencyLimit {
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
