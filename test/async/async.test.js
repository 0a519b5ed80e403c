import { getEventListeners } from 'node:events';
import { setImmediate as turn } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { deferred, onAbort, unlessAborted } from '../../src/async/abort.js';
import { asCompleted } from '../../src/async/concurrency.js';

const listeners = (signal) => getEventListeners(signal, 'abort').length;

async function drain(results) {
  const values = [];
  try {
    for await (const value of results) values.push(value);
    return { values };
  } catch (error) {
    return { values, error };
  }
}

describe('watching a signal', () => {
  test('shares one listener, and tells only those who still watch', () => {
    const controller = new AbortController();
    const told = [];
    const stops = [0, 1, 2].map((index) =>
      onAbort(controller.signal, (error) => told.push([index, error.code, error.cause])),
    );
    stops[1]();
    expect(listeners(controller.signal)).toBe(1);
    controller.abort('why');
    expect(told).toEqual([
      [0, 'ABORTED', 'why'],
      [2, 'ABORTED', 'why'],
    ]);
  });

  test('leaves no listener behind', async () => {
    const { signal } = new AbortController();
    expect(await unlessAborted(Promise.resolve(1), signal)).toBe(1);
    await turn();
    expect(listeners(signal)).toBe(0);
  });

  test('rejects at once when the signal has fired, and absorbs a later failure', async () => {
    const work = deferred();
    await expect(unlessAborted(work.promise, AbortSignal.abort())).rejects.toMatchObject({ code: 'ABORTED' });
    work.reject(new Error('late'));
    await turn();
  });
});

describe('asCompleted', () => {
  test('yields in the order of finishing, and reads no further ahead than its window', async () => {
    const jobs = [deferred(), deferred(), deferred()];
    const started = [];
    const start = (job, index) => {
      started.push(index);
      return job.promise;
    };
    const all = drain(asCompleted(jobs, { window: 2, start }));
    await turn();
    expect(started).toEqual([0, 1]);
    for (const index of [1, 2, 0]) {
      jobs[index].resolve(index);
      await turn();
    }
    expect(await all).toEqual({ values: [1, 2, 0] });
  });

  test('yields while the source is stuck, and can be left then', async () => {
    async function* source() {
      yield 1;
      await deferred().promise;
    }
    const results = asCompleted(source(), { window: 5, start: async (item) => item });
    expect((await results.next()).value).toBe(1);
    expect((await results.return()).done).toBe(true);
  });

  test('yields what was started before it throws for a failing source', async () => {
    function* source() {
      yield* [1, 2];
      throw new Error('boom');
    }
    expect(await drain(asCompleted(source(), { window: 5, start: (item) => turn(item) }))).toMatchObject({
      values: [1, 2],
      error: { code: 'INVALID_INPUT', message: 'The source failed: boom' },
    });
  });

  test('on abort starts nothing more, yields what was started and throws', async () => {
    const controller = new AbortController();
    const start = (item, _, stop) => new Promise((resolve) => onAbort(stop, () => resolve(item)));
    const all = drain(asCompleted([1, 2, 3], { window: 2, signal: controller.signal, start }));
    await turn();
    controller.abort();
    expect(await all).toMatchObject({ values: [1, 2], error: { code: 'ABORTED' } });
  });

  test('when left, waits for running work and closes the source', async () => {
    const events = [];
    function* source() {
      try {
        yield* [0, 1, 2, 3];
      } finally {
        events.push('closed');
      }
    }
    const start = async (item, _, stop) => {
      if (item > 0) events.push(await new Promise((resolve) => onAbort(stop, () => resolve(turn('stopped')))));
    };
    const results = asCompleted(source(), { window: 2, start });
    await results.next();
    await turn();
    await results.return();
    expect(events).toEqual(['stopped', 'closed']);
  });

  test('refuses what is not a list', async () => {
    expect((await drain(asCompleted('abc', { window: 1, start: turn }))).error.code).toBe('INVALID_INPUT');
  });
});
