import { openSession } from '../smtp/handshake.js';
import { isPositive } from '../smtp/failures.js';
import type { Session } from '../smtp/session.js';
import { Transaction } from '../smtp/transaction.js';
import { Attempt, type Report } from './attempt.js';
import type { Delivery } from './delivery.js';
import type { MailerSettings } from './options.js';

/** A connection that has been silent this long may have died without a sign, so its next reply gets little time. */
const SUSPECT_AFTER_MS = 1000;
const SUSPECT_REPLY_MS = 5000;

export interface LineOwner {
  /** An attempt to go out behind a final dot, if a message is ready for that. */
  followerFor(line: Line): Attempt | undefined;
  onFree(line: Line): void;
  onGone(line: Line): void;
}

/** One connection of the pool: it carries attempts one after another, and keeps itself alive between them. */
export class Line {
  readonly session: Session;
  readonly #settings: MailerSettings;
  readonly #owner: LineOwner;
  #state: 'free' | 'busy' | 'closing' = 'free';
  #timer: NodeJS.Timeout | undefined;
  /** When it last had no message to carry. */
  #restingSince: number | undefined;

  static async open(settings: MailerSettings, owner: LineOwner, signal: AbortSignal): Promise<Line> {
    return new Line(await openSession(settings.connection, signal, true), settings, owner);
  }

  private constructor(session: Session, settings: MailerSettings, owner: LineOwner) {
    this.session = session;
    this.#settings = settings;
    this.#owner = owner;
    void session.connection.retired.then(() => {
      clearTimeout(this.#timer);
      if (this.#state !== 'busy') owner.onGone(this);
    });
  }

  get isLive(): boolean {
    return this.#state !== 'closing' && !this.session.connection.failure;
  }

  get isFree(): boolean {
    return this.#state === 'free' && this.isLive;
  }

  get #isSpent(): boolean {
    return this.session.isSpent || this.session.transactionCount >= this.#settings.maxMessages;
  }

  /** Writes nothing. Gives no attempt if the delivery needs a new session, and throws if the server cannot take it at all. */
  attemptFor(delivery: Delivery, prefersChunking: boolean, report: Report): Attempt | undefined {
    const { session } = this;
    const { outgoing, options, tally, allowPartial } = delivery;
    const to = session.select(tally.pending, Math.min(this.#settings.maxRecipients, tally.batchSize));
    delivery.enforceRecipientLimit(to.length);
    if (!session.hasRoomFor(to) || (delivery.needsNewConnection && session.transactionCount > 0)) return undefined;
    const envelope = { from: outgoing.from, to, dsn: options.dsn, requireTlsOnRelay: options.requireTlsOnRelay };
    const usesChunking = session.canChunk && prefersChunking;
    const transaction = new Transaction(session, envelope, delivery.content!, { allowPartial, usesChunking });
    return new Attempt(session, delivery, transaction, report);
  }

  /** Writes the first envelope before it returns, and goes on while messages follow. */
  async carry(first: Attempt): Promise<void> {
    const restingSince = this.#restingSince;
    const isSuspect = restingSince !== undefined && performance.now() - restingSince >= SUSPECT_AFTER_MS;
    this.#occupy();
    this.#restingSince = undefined;
    first.begin({
      isReused: restingSince !== undefined || this.session.transactionCount > 0,
      firstReplyMs: isSuspect ? this.#suspectReplyMs() : undefined,
    });
    for (let attempt: Attempt | undefined = first; attempt;) attempt = await this.#finish(attempt);
    this.#release();
  }

  /** Starts the timer for the next NOOP, or for QUIT. */
  rest(): void {
    const { noopMs, idleMs } = this.#settings;
    this.#restingSince ??= performance.now();
    const leftMs = this.#restingSince + idleMs - performance.now();
    clearTimeout(this.#timer);
    this.#timer = (
      leftMs > noopMs
        ? setTimeout(() => void this.#ping(), noopMs)
        : setTimeout(() => this.close(), Math.max(0, leftMs))
    ).unref();
  }

  /** Says QUIT. Only for a line that carries nothing. */
  close(): void {
    if (this.#state === 'closing') return;
    clearTimeout(this.#timer);
    this.#state = 'closing';
    void this.session.quit();
  }

  /** Resolves to the attempt that follows. */
  async #finish(attempt: Attempt): Promise<Attempt | undefined> {
    let follower: Attempt | undefined;
    const failure = await attempt.finish(() => {
      // RFC 2920 §3.1: the next envelope may share a write with the end of this message.
      // Never behind BDAT, whose refusal must be followed by RSET (RFC 3030 §2).
      const mayFollow = this.session.takesEarlyEnvelope && !attempt.transaction.hasSentChunk;
      follower = mayFollow && this.isLive && !this.#isSpent ? this.#owner.followerFor(this) : undefined;
      follower?.begin({ leader: attempt, isReused: true, firstReplyMs: this.#suspectReplyMs() });
    });
    if (failure && !follower) await attempt.transaction.cleanUp(failure);
    return follower;
  }

  async #ping(): Promise<void> {
    this.#occupy();
    const { connection } = this.session;
    const reply = await connection.command('NOOP', { timeoutMs: this.#suspectReplyMs() }).catch(() => undefined);
    if (!reply || !isPositive(reply)) connection.retire();
    this.#release();
  }

  #occupy(): void {
    clearTimeout(this.#timer);
    this.#state = 'busy';
  }

  #release(): void {
    this.#state = 'free';
    if (!this.isLive) this.#owner.onGone(this);
    else if (this.#isSpent) this.close();
    else this.#owner.onFree(this);
  }

  #suspectReplyMs(): number {
    return Math.min(SUSPECT_REPLY_MS, this.session.commandMs);
  }
}
