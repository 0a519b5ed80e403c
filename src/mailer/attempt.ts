import { MailError, type Reply, toMailError } from '../errors/mail-error.js';
import { isPositive, saysNotUnderstood } from '../smtp/failures.js';
import type { Session } from '../smtp/session.js';
import type { Transaction } from '../smtp/transaction.js';
import { deferred } from '../waiting/deferred.js';
import type { Delivery, Shortcut, Verdict } from './delivery.js';

/** `following`: its envelope went out behind the previous message, whose verdict is still owed. */
type Stage = 'following' | 'preparing' | 'claiming' | 'committed' | 'over';

/**
 * Whom a failure is held against. `stale`: a kept connection had gone bad unnoticed.
 * `leader`: the message before it ended the connection or left it confused.
 */
export type Blame = 'message' | 'stale' | 'leader' | Shortcut;

export type Report = (attempt: Attempt, result: Reply | MailError, blame: Blame) => void;

export interface Start {
  leader?: Attempt;
  isReused: boolean;
  firstReplyMs?: number;
}

/** One transaction of a delivery, with its hooks and its cancelling. */
export class Attempt {
  readonly delivery: Delivery;
  readonly transaction: Transaction;
  readonly #session: Session;
  readonly #report: Report;
  #stage: Stage = 'preparing';
  #isReused = false;
  #leader: Attempt | undefined;
  #prepared!: Promise<void>;
  #stopWaitingForHook: ((reason: MailError) => void) | undefined;
  #hardStop: MailError | undefined;

  /** `report` is called exactly once. */
  constructor(session: Session, delivery: Delivery, transaction: Transaction, report: Report) {
    this.#session = session;
    this.delivery = delivery;
    this.transaction = transaction;
    this.#report = report;
  }

  /** Writes the envelope. */
  begin({ leader, isReused, firstReplyMs }: Start): void {
    this.#leader = leader;
    this.#isReused = isReused;
    if (leader) this.#stage = 'following';
    this.delivery.onInterrupt = (reason, isHard) => this.#cancel(reason, isHard);
    this.#prepared = this.transaction.prepare({ timeoutMs: firstReplyMs });
    // It is awaited only when the leader is done.
    this.#prepared.catch(() => {});
  }

  /** Runs to the end, and resolves to the failure if there was one. What `onCommit` writes joins the final dot. */
  async finish(onCommit: () => void): Promise<MailError | undefined> {
    if (this.#stage === 'over') {
      // It was cancelled while following, and only now may its open transaction be cut.
      this.#session.connection.retire();
      return undefined;
    }
    this.#stage = 'preparing';
    let result: Reply | MailError;
    try {
      await this.#prepared;
      result = await this.#commitBetweenHooks(onCommit);
    } catch (error) {
      result = toMailError(error, 'INVALID_MESSAGE', 'Cannot send the message');
    }
    const failure = result instanceof MailError ? result : undefined;
    const blame = failure ? this.#blameFor(failure) : 'message';
    // RSET would only wait for a server that is gone.
    if (blame !== 'message' || this.#wasRefusedOnUsedConnection()) this.#session.connection.retire();
    this.#end(result, blame);
    return failure;
  }

  async #commitBetweenHooks(onCommit: () => void): Promise<Reply | MailError> {
    const { hooks } = this.delivery.options;
    this.#throwIfUnwanted();
    this.#stage = 'claiming';
    if (hooks) {
      await this.#runHook(() => hooks.beforeCommit()).catch((error: unknown) => {
        throw toMailError(error, 'ABORTED', 'The message was held back');
      });
    }
    const verdict = await this.#commit(onCommit);
    if (hooks) await this.#runHook(() => hooks.afterVerdict(verdict)).catch(() => {});
    return verdict.outcome === 'accepted' ? verdict.reply : verdict.error;
  }

  async #commit(onCommit: () => void): Promise<Verdict> {
    try {
      this.#throwIfUnwanted();
      this.#stage = 'committed';
      const reply = await this.#session.connection.inOneFlight(() => {
        const verdict = this.transaction.commit();
        onCommit();
        return verdict;
      });
      return { outcome: 'accepted', reply };
    } catch (cause) {
      const error = cause as MailError;
      return {
        outcome: error.maybeDelivered ? 'inDoubt' : this.#stage === 'committed' ? 'refused' : 'withdrawn',
        error,
      };
    }
  }

  #throwIfUnwanted(): void {
    if (this.delivery.stopReason) throw this.delivery.stopReason;
    this.#session.connection.throwIfRetired();
  }

  #runHook(hook: () => void | Promise<void>): Promise<void> {
    const { promise, resolve, reject } = deferred();
    this.#stopWaitingForHook = reject;
    (async () => hook())().then(resolve, reject);
    // One that needs no waiting still gets to finish first.
    if (this.#hardStop) setImmediate(reject, this.#hardStop);
    return promise;
  }

  #cancel(reason: MailError, isHard: boolean): void {
    if (this.#stage === 'following') return this.#end(reason, 'message');
    if (this.#stage === 'over' || (this.#stage !== 'preparing' && !isHard)) return;
    this.#session.connection.retire(reason);
    if (!isHard) return;
    this.#hardStop = reason;
    this.#stopWaitingForHook?.(reason);
  }

  #blameFor(failure: MailError): Blame {
    const { mailReply } = this.transaction;
    if (this.delivery.stopReason) return 'message';
    if (this.#leader && failure === this.#leader.#hardStop) return 'leader';
    if (failure.maybeDelivered) return 'message';
    if (this.transaction.hasSentChunk && saysNotUnderstood(failure.reply)) return 'chunking';
    if (mailReply && isPositive(mailReply))
      return this.#leader && saysNotUnderstood(failure.reply) && this.#stage === 'preparing'
        ? 'earlyEnvelope'
        : 'message';
    if (this.#leader) return 'earlyEnvelope';
    const isGone = mailReply ? this.#wasRefusedOnUsedConnection() : failure.retryable && this.#isReused;
    return isGone && !this.delivery.hasHadFreeTry ? 'stale' : 'message';
  }

  #wasRefusedOnUsedConnection(): boolean {
    const { mailReply } = this.transaction;
    return this.#isReused && mailReply !== undefined && !isPositive(mailReply);
  }

  #end(result: Reply | MailError, blame: Blame): void {
    this.#stage = 'over';
    // Or each attempt of a busy connection would keep all before it in memory.
    this.#leader = undefined;
    this.#report(this, result, blame);
  }
}
