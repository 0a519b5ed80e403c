import { beforeEach, expect, test, vi } from 'vitest';
import { Throttle } from '../../src/relay/throttle.js';

const retry = { attempts: 3, delayMs: 1000, maxDelayMs: 30_000 };

beforeEach(() => {
  vi.useFakeTimers();
  return () => vi.useRealTimers();
});

test('a window starts when the turn that wrote MAIL ends', () => {
  const throttle = new Throttle({ retry, maxConnections: 1, rateLimit: { messages: 1, perMs: 100 } });
  const now = vi.spyOn(performance, 'now').mockReturnValue(0);
  throttle.takeToken();
  now.mockReturnValue(30);
  vi.runAllTimers();
  expect(throttle.waitMs()).toBe(100);
  now.mockRestore();
});

test('pauses grow no further than the retries of one message', () => {
  const throttle = new Throttle({ retry, maxConnections: 1 });
  for (let count = 0; count < 10; count++) {
    vi.advanceTimersByTime(30_000);
    throttle.slowDown(1);
  }
  expect(throttle.waitMs()).toBeGreaterThanOrEqual(4000);
  expect(throttle.waitMs()).toBeLessThanOrEqual(5000);
});

test('dials that fail together do not slow the way back to a full pool', () => {
  const throttle = new Throttle({ retry, maxConnections: 10 });
  for (let others = 9; others > 0; others--) throttle.cutConnections(others);
  for (let step = 0; step < 9; step++) {
    vi.advanceTimersByTime(1250);
    throttle.noteSuccess();
  }
  expect(throttle.connectionLimit).toBe(10);
});

test('a server that keeps refusing one more connection is asked ever less often', () => {
  const throttle = new Throttle({ retry, maxConnections: 10 });
  let refusals = 0;
  for (let second = 0; second < 60; second++) {
    if (throttle.connectionLimit > 2) refusals++;
    if (throttle.connectionLimit > 2) throttle.cutConnections(2);
    vi.advanceTimersByTime(1000);
    throttle.noteSuccess();
  }
  expect(refusals).toBeGreaterThan(3);
  expect(refusals).toBeLessThan(8);
});
