// A rate limit that holds across all workers of a queue. BullMQ's own counts jobs in fixed windows, which lets twice as
// many through around a window's edge. Here each MAIL needs a token from the store, which counts until `perMs` after it.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { abortError } from '../async/abort.js';
import { nextTurn } from '../async/next-turn.js';
import { amend, MailError } from '../errors/mail-error.js';
import type { SubmitOptions } from '../mailer/pending-message.js';
import type { BulkSender } from '../mailer/scheduler.js';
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

/** What one message needs to keep within the shared limits. Both callbacks throw `ABORTED` if it must wait. */
interface Permit {
  admit?: SubmitOptions['admit'];
  beforeMail?: () => void;
  /** Call it when the message has its outcome. */
  end(): void;
}

/** The shared limits of all of a Mailer's servers. */
export class SharedRateLimits {
  readonly #limiters = new Map<string, SharedRateLimiter>();
  readonly #onlyServer: string | undefined;
  readonly #onFull: (waitMs: number) => void;

  /** `onFull` hears how long there will be no room, whenever a message is turned back. */
  constructor(store: WorkerStore, servers: BulkSender['servers'], leaseMs: number, onFull: (waitMs: number) => void) {
    this.#onlyServer = servers.length === 1 ? servers[0]!.name : undefined;
    this.#onFull = onFull;
    for (const { name, rateLimits } of servers.filter((server) => server.rateLimits.length > 0)) {
      // Workers with a single server share one limit, whatever address each has for it.
      this.#limiters.set(name, new SharedRateLimiter(store, rateLimits, leaseMs, this.#onlyServer ? undefined : name));
    }
  }

  /** With a single server, the token is taken now. With several, it is taken for each server that the Mailer chooses. */
  async permit(stop: AbortSignal): Promise<Permit> {
    if (this.#limiters.size === 0) return { end() {} };
    let token: RateToken | undefined;
    let [shortestWaitMs, hasEnded] = [Infinity, false];
    const admit = async (server: string, hasAlternative: boolean): Promise<boolean> => {
      token?.giveBackIfUnspent();
      token = undefined;
      const answer = await this.#limiters
        .get(server)
        ?.take(stop, hasAlternative ? 0 : MAX_WAIT_MS)
        .catch(storeFailed);
      if (typeof answer !== 'number') {
        token = answer;
        if (hasEnded) token?.giveBackIfUnspent();
        return true;
      }
      shortestWaitMs = Math.min(shortestWaitMs, answer);
      if (hasAlternative) return false;
      this.#onFull(shortestWaitMs);
      throw rateLimitReached();
    };
    if (this.#onlyServer) await admit(this.#onlyServer, false);
    return {
      admit: this.#onlyServer ? undefined : admit,
      beforeMail() {
        if (token && !token.spend()) throw rateLimitReached();
      },
      end() {
        hasEnded = true;
        token?.giveBackIfUnspent();
      },
    };
  }
}

/** A store that fails here keeps every message from the server, as a failed dial does. */
function storeFailed(error: MailError): never {
  throw amend(error, { diagnosis: { step: 'greeting' } });
}

function rateLimitReached(): MailError {
  return new MailError('ABORTED', 'The rate limit has no room for the message.');
}

/** The shared limits of one server. */
class SharedRateLimiter {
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
  async take(stop: AbortSignal, maxWaitMs: number): Promise<RateToken | number> {
    if (maxWaitMs === 0) return this.#ask(stop);
    const deadline = performance.now() + maxWaitMs;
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
