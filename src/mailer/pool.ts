import { amend, type MailError, toMailError } from '../errors/mail-error.js';
import type { Attempt } from './attempt.js';
import type { Line, LineOwner } from './line.js';
import type { MailerSettings } from './options.js';
import type { Pace } from './pace.js';

export interface PoolOwner {
  followerFor(line: Line): Attempt | undefined;
  /** A line has come free or gone, or a dial has ended. */
  onChange(): void;
  onConnected(): void;
  /** No connection is open or being opened, and this is why. */
  onUnreachable(error: MailError): void;
}

/** The connections of a `Mailer`. One that is being opened or closed counts against the limit, as it does for the server. */
export class Pool {
  readonly #settings: MailerSettings;
  readonly #pace: Pace;
  readonly #owner: PoolOwner;
  readonly #lines = new Set<Line>();
  readonly #dials = new Set<AbortController>();
  readonly #lineOwner: LineOwner;
  /** Until a dial has worked, and again once the pool has emptied, there is one at a time, so that a wrong password is tried once. */
  #isProven = false;
  #hasEverConnected = false;

  constructor(settings: MailerSettings, pace: Pace, owner: PoolOwner) {
    this.#settings = settings;
    this.#pace = pace;
    this.#owner = owner;
    this.#lineOwner = {
      followerFor: (line) => (this.liveCount > pace.connectionLimit ? undefined : owner.followerFor(line)),
      onFree: (line) => this.#offer(line),
      onGone: (line) => {
        if (!this.#lines.delete(line)) return;
        if (this.size === 0) this.#isProven = false;
        owner.onChange();
      },
    };
  }

  get size(): number {
    return this.#lines.size + this.#dials.size;
  }

  get liveCount(): number {
    let count = 0;
    for (const line of this.#lines) if (line.isLive) count++;
    return count;
  }

  get freeLine(): Line | undefined {
    for (const line of this.#lines) if (line.isFree) return line;
    return undefined;
  }

  /** Opens connections until `wanted` are on their way, as far as the limit allows. */
  grow(wanted: number): void {
    const dials = this.#isProven ? wanted : 1;
    while (this.#dials.size < dials && this.size < this.#pace.connectionLimit) void this.#dial();
  }

  closeFreeLines(): void {
    for (const line of this.#lines) if (line.isFree) line.close();
  }

  cancelDials(): void {
    for (const dial of this.#dials) dial.abort();
  }

  destroy(reason: MailError): void {
    this.cancelDials();
    for (const line of this.#lines) line.session.connection.retire(reason);
  }

  async #dial(): Promise<void> {
    const dial = new AbortController();
    this.#dials.add(dial);
    let line: Line;
    try {
      // Loaded on first use, with all of SMTP and TLS, which keeps `import 'postwire'` quick.
      const lines = await import('./line.js');
      line = await lines.Line.open(this.#settings, this.#lineOwner, dial.signal);
      // One that has already gone would never say so again, and would hold its place for good.
      line.session.connection.throwIfRetired();
    } catch (error) {
      this.#dials.delete(dial);
      if (!dial.signal.aborted) this.#noteDialFailure(toMailError(error, 'CONNECTION_FAILED', 'Cannot connect'));
      return this.#owner.onChange();
    }
    this.#dials.delete(dial);
    this.#lines.add(line);
    this.#isProven = this.#hasEverConnected = true;
    this.#owner.onConnected();
    this.#offer(line);
  }

  #noteDialFailure(error: MailError): void {
    this.#isProven = false;
    // A name that has worked is not misspelt, so its absence is a passing fault of DNS.
    const isDnsOutage = this.#hasEverConnected && error.diagnosis.reason === 'no-such-host';
    const others = this.liveCount + this.#dials.size;
    // The server takes some connections but not this one, so the messages stay with those.
    if (others > 0) this.#pace.cutConnections(others);
    else this.#owner.onUnreachable(isDnsOutage ? amend(error, { retryable: true }) : error);
  }

  #offer(line: Line): void {
    if (this.liveCount > this.#pace.connectionLimit) line.close();
    this.#owner.onChange();
    if (line.isFree) line.rest();
  }
}
