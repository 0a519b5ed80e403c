// A rate limit that holds across all workers of a queue. BullMQ's own counts jobs in fixed windows, which lets twice as
// many through around a window's edge. Here each MAIL needs a token from the store, which counts until `perMs` after it.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { abortError } from '../async/abort.js';
import { nextTurn } from '../async/next-turn.js';
import type { RateLimit } from '../relay/request.js';
import type { RateTokens, WorkerStore } from './store.js';

/** A job that would wait longer goes back to the store, so that `suppress` is asked late and an email can go first. */
const MAX_WAIT_MS = 5000;

/** Permission to write one MAIL. */
interface RateToken {
  /** Returns false if it has been spent already, or its lease has ended. */
  spend(): boolean;
  giveBackIfUnspent(): void;
}

export class SharedRateLimiter {
  /** One for each limit, the shortest window first. */
  readonly #tokens: RateTokens[];
  readonly #leaseMs: number;
  /** The last of the jobs that wait for a token. They ask the store one after another. */
  #lastWaiter: Promise<unknown> | undefined;

  constructor(store: WorkerStore, limits: readonly RateLimit[], leaseMs: number, server?: string) {
    // A store tells limits apart by their window, so of two with the same window only the lower is kept.
    const sorted = limits
      .map(({ messages, perMs }) => ({ messages, perMs: Math.ceil(perMs) }))
      .sort((a, b) => a.perMs - b.perMs || a.messages - b.messages);
    this.#tokens = sorted
      .filter(({ perMs }, at) => perMs !== sorted[at - 1]?.perMs)
      .map((limit) => store.rateTokens(limit, server));
    this.#leaseMs = leaseMs;
  }

  /** Resolves to a token, or else to how long there will be none. */
  async take(stop: AbortSignal): Promise<RateToken | number> {
    const deadline = performance.now() + MAX_WAIT_MS;
    const first = this.#lastWaiter ? 0 : await this.#ask(stop);
    if (typeof first !== 'number') return first;
    const turn = (this.#lastWaiter ?? Promise.resolve()).then(() => this.#wait(deadline, stop));
    const waiter = (this.#lastWaiter = turn.catch(() => {}));
    try {
      return await turn;
    } finally {
      if (this.#lastWaiter === waiter) this.#lastWaiter = undefined;
    }
  }

  async #wait(deadline: number, stop: AbortSignal): Promise<RateToken | number> {
    while (!stop.aborted) {
      const answer = await this.#ask(stop);
      if (typeof answer !== 'number' || performance.now() + answer > deadline) return answer;
      await sleep(answer, undefined, { signal: stop }).catch(() => {});
    }
    throw abortError(stop);
  }

  async #ask(stop: AbortSignal): Promise<RateToken | number> {
    const id = randomUUID();
    const expiresAt = performance.now() + this.#leaseMs;
    const giveBack = (count = Infinity): void => this.#tokens.slice(0, count).forEach((tokens) => tokens.giveBack(id));
    for (const [at, tokens] of this.#tokens.entries()) {
      const waitMs = await tokens.take(id, this.#leaseMs, stop).catch((error: unknown) => {
        giveBack(at + 1);
        throw error;
      });
      if (waitMs <= 0) continue;
      giveBack(at);
      return waitMs;
    }
    let isSpent = false;
    return {
      spend: () => {
        if (isSpent || performance.now() >= expiresAt) return false;
        // The store is told after MAIL has been written, so that the token cannot stop counting too soon.
        void nextTurn().then(() => this.#tokens.forEach((tokens) => tokens.spend(id)));
        return (isSpent = true);
      },
      giveBackIfUnspent: () => (isSpent ? undefined : giveBack()),
    };
  }
}
