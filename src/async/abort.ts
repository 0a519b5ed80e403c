// Promises that an AbortSignal can end. The rest of this folder also helps with waiting: backoff.ts has the one
// back-off, concurrency.ts runs many tasks a few at a time, and fifo.ts is a queue that stays quick when it is long.
import { MailError } from '../errors/mail-error.js';

interface Watch {
  callbacks: Set<(error: MailError) => void>;
  listener: () => void;
}

const watches = new WeakMap<AbortSignal, Watch>();
const doNothing = (): void => {};

export function abortError(signal: AbortSignal): MailError {
  return new MailError('ABORTED', 'The operation was aborted.', { cause: signal.reason });
}

/**
 * Calls `callback` on abort, at once if that has happened, and returns the function that stops watching.
 * All watchers share one listener and one error: thousands of sends may share a signal, and Node warns from the eleventh
 * listener. Each call needs a callback of its own.
 */
export function onAbort(signal: AbortSignal | undefined, callback: (error: MailError) => void): () => void {
  if (!signal) return doNothing;
  if (signal.aborted) {
    callback(abortError(signal));
    return doNothing;
  }
  const watch = watches.get(signal) ?? startWatching(signal);
  watch.callbacks.add(callback);
  return () => {
    if (!watch.callbacks.delete(callback) || watch.callbacks.size > 0) return;
    signal.removeEventListener('abort', watch.listener);
    watches.delete(signal);
  };
}

function startWatching(signal: AbortSignal): Watch {
  const watch: Watch = {
    callbacks: new Set(),
    listener() {
      const error = abortError(signal);
      for (const callback of watch.callbacks) callback(error);
    },
  };
  signal.addEventListener('abort', watch.listener, { once: true });
  watches.set(signal, watch);
  return watch;
}

/** Settles as `work` does, or rejects with `ABORTED` first. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const stopWatching = onAbort(signal, reject);
    void work.then(resolve, reject).finally(stopWatching);
  });
}

export interface Deferred<T> {
  promise: Promise<T>;
  resolve: (value: T) => void;
  reject: (error: unknown) => void;
}

/** `Promise.withResolvers`, which Node 20 lacks. */
export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  return { promise, resolve, reject };
}
