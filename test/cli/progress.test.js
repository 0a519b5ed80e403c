import { expect, it, onTestFinished, vi } from 'vitest';
import { Progress } from '../../src/cli/progress.js';

const HOURLY = { messages: 100, perMs: 3_600_000 };

/** The line that a log gets after ten seconds. */
function figuresAfter(done, total, rateLimit) {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'performance'] });
  vi.stubEnv('TERM', 'dumb');
  const write = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  onTestFinished(() => {
    vi.useRealTimers();
    vi.unstubAllEnvs();
    write.mockRestore();
  });
  const progress = new Progress(total, rateLimit);
  for (let count = 0; count < done; count++) progress.advance();
  vi.advanceTimersByTime(10_000);
  progress.end();
  return write.mock.lastCall[0].trim();
}

it.each([
  ['no limit', 100, 400, undefined, '25%  100/400  10/s  30s left'],
  ['a limit whose first window is spent', 100, 400, HOURLY, '25%  100/400  1.7/min  2h 59m left'],
  ['a limit that is yet to be reached', 50, 101, HOURLY, '49%  50/101  1.7/min  59m 50s left'],
  ['a limit that the whole list fits in', 50, 100, HOURLY, '50%  50/100  5/s  10s left'],
  [
    'a limit that the server cannot keep up with',
    100,
    4000,
    { messages: 50, perMs: 1000 },
    '2%  100/4,000  10/s  6m 30s left',
  ],
])('gives the rate and the time left with %s', (_, done, total, rateLimit, figures) => {
  expect(figuresAfter(done, total, rateLimit)).toBe(figures);
});
