import { beforeEach, expect, test, vi } from 'vitest';
import { Throttle } from '../../src/relay/throttle.js';

const retry = { attempts: 3, delayMs: 1000, maxDelayMs: 30_000 };

beforeEach(() => {
  vi.useFakeTimers();
  return () => vi.useRealTimers();
});

test('a window starts when the turn that wrote MAIL ends', () => {
  const throttle = new Throttle({ retry, maxConnections: 1, rateLimits: [{ messages: 1, perMs: 100 }] });
  const now = vi.spyOn(performance, 'now').mockReturnValue(0);
  throttle.takeToken();
  now.mockReturnValue(30);
  vi.runAllTimers();
  expect(throttle.waitMs()).toBe(100);
  now.mockRestore();
});

test('pauses grow no further than the retries of one message', () => {
  const throttle = new Throttle({ retry, maxConnections: 1, rateLimits: [] });
  for (let count = 0; count < 10; count++) {
    vi.advanceTimersByTime(30_000);
    throttle.slowDown(1);
  }
  expect(throttle.waitMs()).toBeGreaterThanOrEqual(4000);
  expect(throttle.waitMs()).toBeLessThanOrEqual(5000);
});

test('dials that fail together do not slow the way back to a full pool', () => {
  const throttle = new Throttle({ retry, maxConnections: 10, rateLimits: [] });
  for (let others = 9; others > 0; others--) throttle.cutConnections(others);
  for (let step = 0; step < 9; step++) {
    vi.advanceTimersByTime(1250);
    throttle.noteSuccess();
  }
  expect(throttle.connectionLimit).toBe(10);
});

test('a server that keeps refusing one more connection is asked ever less often', () => {
  const throttle = new Throttle({ retry, maxConnections: 10, rateLimits: [] });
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

const TWO_LIMITS = [
  { messages: 2, perMs: 100 },
  { messages: 3, perMs: 10_000 },
];

test('several limits all hold', () => {
  const throttle = new Throttle({ retry, maxConnections: 1, rateLimits: TWO_LIMITS });
  const waits = [1, 2, 3, 4].map(() => {
    const waitMs = throttle.waitMs();
    vi.advanceTimersByTime(waitMs);
    throttle.takeToken();
    vi.advanceTimersByTime(0);
    return waitMs;
  });
  expect(waits).toEqual([0, 0, 100, 9900]);
});

test('the sends of an earlier process count, even more than the limit allows', () => {
  const throttle = new Throttle({ retry, maxConnections: 1, rateLimits: TWO_LIMITS });
  throttle.countEarlierSends([20_000, 9000, 8000, 7000, 6000, 5000].map((age) => Date.now() - age));
  expect(throttle.waitMs()).toBe(3000);
});

test('a send that is reported again, or was our own, counts once', () => {
  const throttle = new Throttle({ retry, maxConnections: 1, rateLimits: [{ messages: 4, perMs: 10_000 }] });
  const earlier = [Date.now() - 5000, Date.now() - 5000];
  throttle.countEarlierSends(earlier);
  throttle.takeToken();
  throttle.countEarlierSends([...earlier, Date.now()]);
  expect(throttle.waitMs()).toBe(0);
  throttle.takeToken();
  expect(throttle.waitMs()).toBe(5000);
});
