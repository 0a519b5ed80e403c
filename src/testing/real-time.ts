// A test may fake the timers for the sake of its own code. The server stands for another machine, so it keeps real time.
import type { EventEmitter } from 'node:events';
import { scheduler } from 'node:timers/promises';
import { nextTurn } from '../async/next-turn.js';

const immediateAtImport = globalThis.setImmediate;

/** Calls `callback` after `ms` of real time, and returns the function that cancels it. */
export function afterRealTime(ms: number, callback: () => void): () => void {
  const cancel = new AbortController();
  // Unlike the other timers of this module, vitest and jest leave `scheduler` alone.
  scheduler.wait(ms, { signal: cancel.signal }).then(callback, () => {});
  return () => cancel.abort();
}

/**
 * Runs code of smtp-server, which goes on through the global `setImmediate` after accepting a connection, at a line
 * that starts with a dot, and in other places. A faked one is replaced just for this synchronous call.
 */
export function withRealImmediate<T>(run: () => T): T {
  const current = globalThis.setImmediate;
  if (!isFaked(current)) return run();
  Object.assign(globalThis, { setImmediate: realImmediate });
  try {
    return run();
  } finally {
    globalThis.setImmediate = current;
  }
}

/** Makes every listener of `emitter` run inside `withRealImmediate`. */
export function emitWithRealImmediate(emitter: EventEmitter): void {
  const emit = emitter.emit.bind(emitter);
  emitter.emit = (...event: Parameters<typeof emit>) => withRealImmediate(() => emit(...event));
}

function realImmediate(callback: () => void): void {
  void nextTurn().then(() => withRealImmediate(callback));
}

/** A fake from before our import is known by the marks that vitest and jest put on it. jest's jsdom has none at all. */
function isFaked(immediate: typeof setImmediate | undefined): boolean {
  return !immediate || immediate !== immediateAtImport || 'clock' in immediate || '_isMockFunction' in immediate;
}
