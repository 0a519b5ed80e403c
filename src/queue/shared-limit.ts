import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { abortError } from '../waiting/abort.js';
import { PREFIX } from './mailing-record.js';
import type { WorkerSettings } from './options.js';
import { runScript } from './scripts.js';
import type { WorkerLink } from './worker-link.js';

/** A job that would wait longer goes back, so that `suppress` is asked late and an email can go first. */
const MAX_WAIT_MS = 5000;

/** Leave to write one MAIL. */
export interface Token {
  /** False if it has been spent, or has been held for too long. */
  spend(): boolean;
  giveBackIfUnspent(): void;
}

/**
 * A rate limit over all workers. BullMQ's own counts jobs in fixed windows, which lets twice as many through around a
 * window's edge. Here a token counts from when it is taken until `perMs` after its MAIL, however late that comes.
 */
export class SharedLimit {
  readonly #link: WorkerLink;
  readonly #key: string;
  readonly #messages: number;
  readonly #perMs: number;
  readonly #leaseMs: number;
  /** Only the first of those who wait asks Redis. */
  #line: Promise<unknown> | undefined;

  constructor(link: WorkerLink, { name, stalledAfterMs }: WorkerSettings, limit: { messages: number; perMs: number }) {
    this.#link = link;
    this.#messages = limit.messages;
    this.#perMs = Math.ceil(limit.perMs);
    this.#key = `${PREFIX}:${name}:rate:${this.#perMs}`;
    this.#leaseMs = stalledAfterMs;
  }

  /** Gives a token, or else how long there will be none. */
  async take(stop: AbortSignal): Promise<Token | number> {
    const deadline = performance.now() + MAX_WAIT_MS;
    const first = this.#line ? 0 : await this.#try(stop);
    if (typeof first !== 'number') return first;
    const turn = (this.#line ?? Promise.resolve()).then(() => this.#wait(deadline, stop));
    const line = (this.#line = turn.catch(() => {}));
    try {
      return await turn;
    } finally {
      if (this.#line === line) this.#line = undefined;
    }
  }

  async #wait(deadline: number, stop: AbortSignal): Promise<Token | number> {
    while (!stop.aborted) {
      const answer = await this.#try(stop);
      if (typeof answer !== 'number' || performance.now() + answer > deadline) return answer;
      await sleep(answer, undefined, { signal: stop }).catch(() => {});
    }
    throw abortError(stop);
  }

  async #try(stop: AbortSignal): Promise<Token | number> {
    const { client } = this.#link;
    const id = randomUUID();
    const giveBack = (): void => void client.zrem(this.#key, id).catch(() => {});
    const expiresAt = performance.now() + this.#leaseMs;
    const taking = runScript(client, 'takeToken', this.#key, [id, this.#messages, this.#perMs, this.#leaseMs]);
    const waitMs = (await this.#link.ask(taking, stop).catch((error: unknown) => {
      giveBack();
      throw error;
    })) as number;
    if (waitMs > 0) return waitMs;
    let isSpent = false;
    return {
      spend: () => {
        if (isSpent || performance.now() >= expiresAt) return false;
        // After MAIL is written. If Redis never hears of it, the token only counts for longer.
        setImmediate(() => void runScript(client, 'spendToken', this.#key, [id]).catch(() => {}));
        return (isSpent = true);
      },
      giveBackIfUnspent: () => (isSpent ? undefined : giveBack()),
    };
  }
}
