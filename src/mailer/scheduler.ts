import { enforceServerSize } from '../checking/limits.js';
import type { Content } from '../content/content.js';
import { MailError, type Reply } from '../errors/mail-error.js';
import { withReadDeadline } from '../message/outgoing.js';
import { serverNameOf } from '../smtp/options.js';
import type { Attempt, Blame } from './attempt.js';
import { Backlog } from './backlog.js';
import type { Delivery, Shortcut } from './delivery.js';
import type { Line } from './line.js';
import type { MailerSettings } from './options.js';
import { Pace, retryDelay } from './pace.js';
import { Pool } from './pool.js';

/** Beyond one for each connection: enough that signing on other threads overlaps with sending. */
const COMPOSE_AHEAD = 3;
/** How many deliveries may wait for a retry before bulk work stops reading on. */
const MAX_RESTING_IN_BULK = 100;

export interface SchedulerOwner {
  onPoolChange(): void;
  onConnected(): void;
  onUnreachable(error: MailError): void;
}

/** Matches waiting deliveries with connections, at the allowed pace, and decides what follows each attempt. */
export class Scheduler {
  readonly pool: Pool;
  readonly #settings: MailerSettings;
  readonly #pace: Pace;
  readonly #backlog: Backlog;
  /** Those that wait for a retry. */
  readonly #resting = new Map<Delivery, NodeJS.Timeout>();
  readonly #droppedShortcuts = new Set<Shortcut>();
  #paceTimer: NodeJS.Timeout | undefined;

  constructor(settings: MailerSettings, owner: SchedulerOwner) {
    this.#settings = settings;
    this.#pace = new Pace(settings);
    this.#backlog = new Backlog(settings.maxConnections + COMPOSE_AHEAD, {
      compose: (delivery) => this.#compose(delivery),
      onComposed: () => this.#dispatch(),
      onComposeFailure: (delivery, error) => this.#drop(delivery, error),
    });
    this.pool = new Pool(settings, this.#pace, {
      followerFor: (line) => this.#followerFor(line),
      onConnected: () => owner.onConnected(),
      onChange: () => {
        this.#dispatch();
        owner.onPoolChange();
      },
      onUnreachable: (error) => {
        this.#chargeBacklog(error);
        owner.onUnreachable(error);
      },
    });
  }

  /** How many deliveries keep every connection busy: two on each, and those composed ahead. */
  get bulkWindow(): number {
    return 3 * this.#settings.maxConnections + COMPOSE_AHEAD + Math.min(this.#resting.size, MAX_RESTING_IN_BULK);
  }

  add(delivery: Delivery): void {
    delivery.onInterrupt = (reason) => this.#drop(delivery, reason);
    this.#backlog.add(delivery);
  }

  async #compose({ outgoing }: Delivery): Promise<Content> {
    const { dkim, maxMessageBytes, connection } = this.#settings;
    const content = await (outgoing.hasAttachments
      ? withReadDeadline(outgoing.compose(dkim), connection.commandMs)
      : outgoing.compose(dkim));
    if (maxMessageBytes < Infinity) enforceServerSize(content.size, maxMessageBytes, serverNameOf(connection));
    return content;
  }

  #dispatch(): void {
    clearTimeout(this.#paceTimer);
    while (this.#backlog.ready) {
      const waitMs = this.#pace.waitMs();
      if (waitMs > 0) {
        clearTimeout(this.#paceTimer);
        this.#paceTimer = setTimeout(() => this.#dispatch(), Math.ceil(waitMs));
        return;
      }
      const line = this.pool.freeLine;
      if (!line) return this.pool.grow(this.#backlog.size);
      const attempt = this.#nextAttemptOn(line);
      if (attempt === 'noRoom') line.close();
      else if (attempt) void line.carry(attempt);
    }
  }

  #followerFor(line: Line): Attempt | undefined {
    if (this.#droppedShortcuts.has('earlyEnvelope')) return undefined;
    // A message that can have a connection of its own should not wait behind another's verdict.
    const spareConnections = this.#pace.connectionLimit - this.pool.liveCount;
    if (!this.#backlog.ready || this.#backlog.size <= spareConnections || this.#pace.waitMs() > 0) return undefined;
    const attempt = this.#nextAttemptOn(line);
    return attempt === 'noRoom' ? undefined : attempt;
  }

  /** Takes the ready delivery off the backlog, unless it needs a new session. One that the server cannot take fails here. */
  #nextAttemptOn(line: Line): Attempt | 'noRoom' | undefined {
    const delivery = this.#backlog.ready!;
    try {
      const mayBeFollowed =
        line.session.takesEarlyEnvelope && !this.#droppedShortcuts.has('earlyEnvelope') && this.#backlog.size > 1;
      const prefersChunking = !mayBeFollowed && !this.#droppedShortcuts.has('chunking');
      const attempt = line.attemptFor(delivery, prefersChunking, (ended, result, blame) =>
        this.#afterAttempt(ended, result, blame),
      );
      if (!attempt) return 'noRoom';
      delivery.options.beforeMail?.();
      this.#backlog.remove(delivery);
      this.#pace.takeToken();
      return attempt;
    } catch (error) {
      this.#drop(delivery, error as MailError);
      return undefined;
    }
  }

  #afterAttempt({ delivery, transaction }: Attempt, result: Reply | MailError, blame: Blame): void {
    delivery.needsNewConnection = blame !== 'message' && blame !== 'leader';
    if (blame === 'earlyEnvelope' || blame === 'chunking') {
      if (!this.#droppedShortcuts.has(blame)) delivery.suspects.push(blame);
      this.#droppedShortcuts.add(blame);
    }
    if (blame === 'stale') {
      delivery.hasHadFreeTry = true;
      // They have idled as long, and the one free try must go to a connection that works.
      this.pool.closeFreeLines();
    }
    if (blame !== 'message') return this.#requeue(delivery);
    const suspects = delivery.suspects.splice(0);
    if (result instanceof MailError) {
      for (const shortcut of suspects) this.#droppedShortcuts.delete(shortcut);
      if (result.diagnosis.slowDown) this.#pace.slowDown(this.pool.size);
      delivery.tally.recordFailure(result, transaction);
    } else {
      this.#pace.noteSuccess();
      delivery.tally.recordAcceptance(transaction, result);
    }
    const isVetoed = result instanceof MailError && result.code === 'ABORTED' && !result.retryable;
    if (delivery.stopReason || isVetoed) delivery.settle();
    else if (delivery.tally.pending.length > 0) this.#requeue(delivery);
    else if (delivery.tryAgain()) this.#restBeforeRetry(delivery);
    else delivery.settle();
  }

  #restBeforeRetry(delivery: Delivery): void {
    const wake = (): void => {
      this.#resting.delete(delivery);
      this.#requeue(delivery);
    };
    this.#resting.set(delivery, setTimeout(wake, retryDelay(this.#settings.retry, delivery.attempts - 1)));
    delivery.onInterrupt = (reason) => this.#dropResting(delivery, reason);
  }

  #dropResting(delivery: Delivery, reason: MailError): void {
    clearTimeout(this.#resting.get(delivery));
    this.#resting.delete(delivery);
    delivery.settle(reason);
  }

  #requeue(delivery: Delivery): void {
    this.add(delivery);
    this.#dispatch();
  }

  /** A failed dial is an attempt of every message that waited for it, so a long backlog fails as soon as a short one. */
  #chargeBacklog(error: MailError): void {
    // Or each would wake in its own time and try the wrong password again.
    if (!error.retryable) for (const delivery of this.#resting.keys()) this.#dropResting(delivery, error);
    for (const delivery of this.#backlog.all()) {
      delivery.tally.recordFailure(error);
      if (!error.retryable || !delivery.tryAgain()) this.#drop(delivery);
    }
    if (this.#backlog.size > 0 || error.diagnosis.slowDown) this.#pace.pause();
    if (this.#backlog.size === 0) this.#pace.forgetPauses();
  }

  #drop(delivery: Delivery, reason?: MailError): void {
    this.#backlog.remove(delivery);
    delivery.settle(reason);
    if (this.#backlog.size === 0) clearTimeout(this.#paceTimer);
    // Not at once, since this may be called in the middle of a write or of dropping many.
    else queueMicrotask(() => this.#dispatch());
  }
}
