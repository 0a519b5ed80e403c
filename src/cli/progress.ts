import type { RateLimit } from '../relay/request.js';
import { isTerminal, note, paint, showStatusLine } from './terminal.js';

const REDRAW_MS = 200;
const LOG_LINE_MS = 10_000;
const [SHORTEST_BAR, LONGEST_BAR] = [8, 30];

/** A bar on a terminal, and a plain line every ten seconds in a log. */
export class Progress {
  readonly #total: number;
  readonly #rateLimit: RateLimit | undefined;
  readonly #timer: NodeJS.Timeout;
  #done = 0;
  #worked = 0;
  #workStartedAt = performance.now();

  constructor(total: number, rateLimit?: RateLimit) {
    this.#total = total;
    this.#rateLimit = rateLimit;
    const hasBar = isTerminal(process.stderr);
    const show = hasBar ? () => this.#draw() : () => note(this.#figures().join('  '));
    this.#timer = setInterval(show, hasBar ? REDRAW_MS : LOG_LINE_MS).unref();
  }

  /** Rows that are only skipped, as after resuming, say nothing about the rate. */
  advance(wasWork = true): void {
    this.#done++;
    if (wasWork) this.#worked++;
    else if (this.#worked === 0) this.#workStartedAt = performance.now();
  }

  end(): void {
    clearInterval(this.#timer);
    showStatusLine('');
  }

  #draw(): void {
    // A line that reaches the last column wraps, and could not be redrawn.
    const room = (process.stderr.columns || 80) - 1;
    const text = this.#figures().join('  ');
    const longestText = 2 * this.#total.toLocaleString('en-US').length + '100%  /  10,000/min  10m 10s left'.length;
    const width = Math.min(LONGEST_BAR, room - Math.max(text.length, longestText) - 1);
    if (width < SHORTEST_BAR) return showStatusLine(text.slice(0, room));
    const filled = Math.floor(width * this.#share());
    const bar =
      paint('green', '█'.repeat(filled), process.stderr) + paint('dim', '░'.repeat(width - filled), process.stderr);
    showStatusLine(`${bar} ${text}`);
  }

  #share(): number {
    return this.#total === 0 ? 1 : Math.min(1, this.#done / this.#total);
  }

  #figures(): string[] {
    const [done, total] = [this.#done, this.#total].map((count) => count.toLocaleString('en-US'));
    const figures = [`${Math.floor(100 * this.#share())}%`, `${done}/${total}`];
    if (this.#worked === 0) return figures;
    const { perSecond, secondsLeft } = this.#forecast();
    return [...figures, formatRate(perSecond), `${formatTime(secondsLeft)} left`];
  }

  #forecast(): { perSecond: number; secondsLeft: number } {
    const elapsed = (performance.now() - this.#workStartedAt) / 1000;
    const [perSecond, left] = [this.#worked / elapsed, Math.max(0, this.#total - this.#done)];
    const measured = { perSecond, secondsLeft: left / perSecond };
    if (!this.#rateLimit) return measured;
    // A window's messages go in one burst, whose speed says nothing about the wait that follows it.
    const [messages, window] = [this.#rateLimit.messages, this.#rateLimit.perMs / 1000];
    const untilLastWindow = Math.floor((this.#worked + left - 1) / messages) * window - elapsed;
    const isHeldBack = perSecond >= messages / window && untilLastWindow > 0;
    return isHeldBack ? { perSecond: messages / window, secondsLeft: untilLastWindow } : measured;
  }
}

function formatRate(perSecond: number): string {
  const [rate, unit] =
    perSecond >= 1 ? [perSecond, 's'] : perSecond >= 1 / 60 ? [perSecond * 60, 'min'] : [perSecond * 3600, 'h'];
  return `${rate.toLocaleString('en-US', { maximumFractionDigits: rate < 10 ? 1 : 0 })}/${unit}`;
}

function formatTime(exactSeconds: number): string {
  const seconds = Math.ceil(exactSeconds);
  if (seconds < 60) return `${seconds}s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)}m ${seconds % 60}s`;
  return `${Math.floor(seconds / 3600)}h ${Math.floor(seconds / 60) % 60}m`;
}
