// The SQL of one shared rate limit. Each token has the time at which it stops counting.
import type { RateLimit } from '../../../relay/request.js';
import type { Database } from './driver.js';

/** Each new token removes up to this many old ones, so a quiet day does not end in one long delete. */
const REMOVED_AT_ONCE = 100;

export class TokenTable {
  readonly #name: string;
  readonly #limit: RateLimit;

  constructor(queueName: string, limit: RateLimit, server: string | undefined) {
    this.#name = JSON.stringify([queueName, limit.perMs, server]);
    this.#limit = limit;
  }

  /** Returns 0 with the token, or else the least time until there is one. */
  take(db: Database, id: string, leaseMs: number): number {
    const [name, now] = [this.#name, Date.now()];
    const { messages, perMs } = this.#limit;
    const ended = `SELECT id FROM tokens WHERE rateLimit = ? AND endsAt < ? LIMIT ${REMOVED_AT_ONCE}`;
    db.run(`DELETE FROM tokens WHERE rateLimit = ? AND id IN (${ended})`, name, name, now);
    const taken = db.get<{ taken: number }>('SELECT taken FROM rateLimits WHERE name = ?', name)?.taken ?? 0;
    if (taken < messages) {
      db.run('INSERT INTO tokens VALUES (?, ?, ?)', name, id, Math.ceil(now + leaseMs + perMs));
      return 0;
    }
    const { first } = db.get<{ first: number }>('SELECT min(endsAt) AS first FROM tokens WHERE rateLimit = ?', name)!;
    // A token that is only leased may be spent at any moment.
    return Math.max(0, Math.min(first - now, perMs)) + 1;
  }

  spend(db: Database, id: string): void {
    const endsAt = Math.ceil(Date.now() + this.#limit.perMs) + 1;
    db.run('UPDATE tokens SET endsAt = min(endsAt, ?) WHERE rateLimit = ? AND id = ?', endsAt, this.#name, id);
  }

  giveBack(db: Database, id: string): void {
    db.run('DELETE FROM tokens WHERE rateLimit = ? AND id = ?', this.#name, id);
  }
}
