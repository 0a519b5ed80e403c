import { onAbort, unlessAborted } from '../async/abort.js';

export interface Deadline {
  signal: AbortSignal;
  /** This is a time on the clock of `performance.now()`. */
  endsAt: number;
}

/** Runs `work` with a signal that fires after `ms`, or with `outer`. The work must end when it does. */
export async function within<T>(
  ms: number,
  outer: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const timer = setTimeout(() => controller.abort(), Math.max(ms, 1));
  const stopWatching = onAbort(outer, () => controller.abort());
  try {
    return await work(controller.signal);
  } finally {
    clearTimeout(timer);
    stopWatching();
  }
}

/** A host that swallows packets must leave time for the next, so all but the last resort get half of what is left. */
export function withinShare<T>(
  { signal, endsAt }: Deadline,
  isLastResort: boolean,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  return isLastResort ? work(signal) : within((endsAt - performance.now()) / 2, signal, work);
}

/** Rejects with `ABORTED` when `signal` fires. Node's own timer would add a listener for each of a thousand waits. */
export function pause(ms: number, signal: AbortSignal | undefined): Promise<void> {
  const waited = within(ms, signal, (over) => new Promise<void>((resolve) => onAbort(over, () => resolve())));
  return unlessAborted(waited, signal);
}
