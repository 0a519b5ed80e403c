import { beforeEach, expect, test, vi } from 'vitest';
import { Pace } from '../../src/mailer/pace.js';

const retry = { attempts: 3, delayMs: 1000, maxDelayMs: 30_000 };

beforeEach(() => {
  vi.useFakeTimers();
  return () => vi.useRealTimers();
});

test('a window starts when the turn that wrote MAIL ends', () => {
  const pace = new Pace({ retry, maxConnections: 1, rateLimit: { messages: 1, perMs: 100 } });
  const now = vi.spyOn(performance, 'now').mockReturnValue(0);
  pace.takeToken();
  now.mockReturnValue(30);
  vi.runAllTimers();
  expect(pace.waitMs()).toBe(100);
  now.mockRestore();
});

test('pauses grow no further than the retries of one message', () => {
  const pace = new Pace({ retry, maxConnections: 1 });
  for (let count = 0; count < 10; count++) {
    vi.advanceTimersByTime(30_000);
    pace.slowDown(1);
  }
  expect(pace.waitMs()).toBeGreaterThanOrEqual(4000);
  expect(pace.waitMs()).toBeLessThanOrEqual(5000);
});

test('dials that fail together do not slow the way back to a full pool', () => {
  const pace = new Pace({ retry, maxConnections: 10 });
  for (let others = 9; others > 0; others--) pace.cutConnections(others);
  for (let step = 0; step < 9; step++) {
    vi.advanceTimersByTime(1250);
    pace.noteSuccess();
  }
  expect(pace.connectionLimit).toBe(10);
});

test('a server that keeps refusing one more connection is asked ever less often', () => {
  const pace = new Pace({ retry, maxConnections: 10 });
  let refusals = 0;
  for (let second = 0; second < 60; second++) {
    if (pace.connectionLimit > 2) refusals++;
    if (pace.connectionLimit > 2) pace.cutConnections(2);
    vi.advanceTimersByTime(1000);
    pace.noteSuccess();
  }
  expect(refusals).toBeGreaterThan(3);
  expect(refusals).toBeLessThan(8);
});
