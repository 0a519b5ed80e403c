// The inside of a Mailer. Each message waits in the backlog, is composed shortly before its turn, goes to the relay,
// and after a temporary failure rests and comes back. `#deliver` is that whole life. The scheduler also sees to it
// that every promise settles before the Mailer closes.
import { abortError, deferred, type Deferred, onAbort, unlessAborted } from '../async/abort.js';
import { retryDelay } from '../async/backoff.js';
import { Fifo } from '../async/fifo.js';
import { inMicrotask, nextTurn } from '../async/next-turn.js';
import { MailError, toMailError } from '../errors/mail-error.js';
import type { Outgoing } from '../message/outgoing.js';
import { closedWhileConnecting, Relay } from '../relay/relay.js';
import type { RateLimit, Verdict } from '../relay/request.js';
import { MAX_DELAY_MS } from '../validation/input.js';
import type { MailerSettings } from './options.js';
import { PendingMessage, type Receipt, type SubmitOptions } from './pending-message.js';

/** How many messages are composed beyond those for each connection, so that signing on other threads overlaps with sending. */
const COMPOSE_AHEAD = 3;
/** How many messages may wait for a retry before bulk work stops reading on. */
const MAX_RESTING_IN_BULK = 100;

/** What newsletters and queue workers need of a Mailer. `Mailer.bulkSenderOf` gives it. */
export interface BulkSender {
  /** How many messages to have under way. It grows while some wait for a retry, so read it anew each time. */
  readonly window: number;
  /** The limits of the first server. All of them hold. */
  readonly rateLimits: readonly RateLimit[];
  /** The one of them that lets the fewest messages through over time. */
  readonly rateLimit: RateLimit | undefined;
  /** How long attachments may take to be read. */
  readonly readTimeoutMs: number;
  /** Counts against `rateLimits` the messages that an earlier process sent. The times are Unix milliseconds, ascending. */
  countEarlierSends(times: readonly number[]): void;
  /** Throws `CLOSED` if the Mailer has been disconnected. */
  checkOpen(): void;
  /** Like `Mailer.send`, with the options that only bulk work has. */
  submit(outgoing: Outgoing, options?: SubmitOptions): Promise<Receipt>;
}

export class Scheduler implements BulkSender {
  readonly settings: MailerSettings;
  readonly #relay: Relay;
  readonly #backlog: Backlog;
  readonly #unsettled = new Set<PendingMessage>();
  /** The messages that wait for a retry, each with the function that ends its wait for good. */
  readonly #resting = new Map<PendingMessage, (reason: MailError) => void>();
  #lastDialError: MailError | undefined;
  #isOpen = true;
  #disconnectCount = 0;
  #closing: Promise<void> | undefined;
  #drained: Deferred<void> | undefined;
  /** Sockets never keep the process alive. This timer does, for as long as any of our promises is unsettled. */
  #keepAliveTimer: NodeJS.Timeout | undefined;
  #promiseCount = 0;

  constructor(settings: MailerSettings) {
    this.settings = settings;
    this.#relay = new Relay(settings);
    // Each connection has one message that awaits its verdict, one behind it, and one that is ready to follow.
    this.#backlog = new Backlog(3 * settings.maxConnections + COMPOSE_AHEAD);
  }

  get isConnected(): boolean {
    return this.#relay.isConnected;
  }

  get window(): number {
    return this.#backlog.maxTurns + Math.min(this.#resting.size, MAX_RESTING_IN_BULK);
  }

  get rateLimits(): readonly RateLimit[] {
    return this.settings.rateLimits;
  }

  get rateLimit(): RateLimit | undefined {
    return this.rateLimits.toSorted((a, b) => a.messages / a.perMs - b.messages / b.perMs)[0];
  }

  get readTimeoutMs(): number {
    return this.settings.readTimeoutMs;
  }

  /** Why the last dial failed, if trying again cannot help, as with a wrong password. */
  get fatalError(): MailError | undefined {
    return this.#relay.fatalError;
  }

  countEarlierSends(times: readonly number[]): void {
    this.#relay.countEarlierSends(times);
  }

  checkOpen(): void {
    if (!this.#isOpen)
      throw new MailError('CLOSED', 'The Mailer has been disconnected. Call connect() to use it again.');
  }

  /** Takes messages again without connecting. A `disconnect` that is under way also waits for them. */
  reopen(): void {
    this.#isOpen = true;
  }

  async submit(outgoing: Outgoing, options: SubmitOptions = {}): Promise<Receipt> {
    this.checkOpen();
    const message = new PendingMessage(outgoing, options, this.settings);
    this.#unsettled.add(message);
    this.#countPromises(+1);
    const delivery = this.#deliver(message);
    const stopWatchingSignal = onAbort(options.signal, (error) => message.cancel(error, true));
    const stopWatchingStop = onAbort(options.stop, (error) => message.cancel(error, false));
    try {
      await delivery;
      return message.conclude(this.#relay.name);
    } finally {
      stopWatchingSignal();
      stopWatchingStop();
      this.#unsettled.delete(message);
      this.#countPromises(-1);
      if (this.#unsettled.size === 0) this.#noteDrained();
    }
  }

  async connect(signal: AbortSignal | undefined): Promise<void> {
    if (signal?.aborted) throw abortError(signal);
    const disconnectCount = this.#disconnectCount;
    if (this.#closing) await unlessAborted(this.#closing, signal);
    if (this.#disconnectCount > disconnectCount) throw closedWhileConnecting();
    this.#isOpen = true;
    this.#countPromises(+1);
    await this.#relay.connect(signal).finally(() => this.#countPromises(-1));
  }

  async disconnect(signal: AbortSignal | undefined): Promise<void> {
    this.#isOpen = false;
    this.#disconnectCount++;
    const stopWatching = onAbort(signal, (error) => {
      for (const message of this.#unsettled) message.cancel(error, true);
      this.#relay.destroy(error);
    });
    await (this.#closing ??= this.#close());
    stopWatching();
  }

  /** Resolves when nothing more will be tried. What happened is then in the message's results. */
  async #deliver(message: PendingMessage): Promise<void> {
    while (await this.#backlog.waitForTurn(message)) {
      const verdict = await this.#sendToRemainingRecipients(message);
      this.#backlog.endTurn();
      const { error } = verdict;
      if (message.isCancelled || (error?.code === 'ABORTED' && !error.retryable)) return;
      if (error && !verdict.transaction) {
        if (error.diagnosis.step !== 'greeting' || !this.#retryAfterFailedDial(message, error)) return;
      } else if (!message.startNextAttempt() || !(await this.#rest(message))) return;
    }
  }

  /** Makes one attempt. That takes several transactions if the server does not take all the recipients at once. */
  async #sendToRemainingRecipients(message: PendingMessage): Promise<Verdict> {
    for (;;) {
      const request = message.nextRequest();
      const sending = this.#relay.send(request);
      message.onCancel((reason, isHard) => this.#relay.cancel(request, reason, isHard));
      const verdict = await sending;
      message.results.record(verdict);
      if (message.results.pending.length === 0 || message.isCancelled) return verdict;
    }
  }

  /** Waits for the retry delay. Resolves to false if the message is given up meanwhile. */
  #rest(message: PendingMessage): Promise<boolean> {
    return new Promise((resolve) => {
      const end = (reason?: MailError): void => {
        if (!this.#resting.delete(message)) return;
        clearTimeout(timer);
        if (reason) message.results.recordFailure(reason);
        resolve(!reason);
      };
      const timer = setTimeout(end, retryDelay(this.settings.retry, message.attempts - 1));
      this.#resting.set(message, end);
      message.onCancel(end);
    });
  }

  /**
   * A failed dial counts as an attempt of every message in the backlog too, so a long backlog fails as soon as a short
   * one. The messages keep their order, and wait together for the relay's pause. Returns whether this one goes on.
   */
  #retryAfterFailedDial(message: PendingMessage, error: MailError): boolean {
    const goesOn = (each: PendingMessage): boolean => error.retryable && each.startNextAttempt();
    if (error !== this.#lastDialError) {
      this.#lastDialError = error;
      // Otherwise each would wake in its own time, and try the wrong password again.
      if (!error.retryable) for (const giveUp of this.#resting.values()) giveUp(error);
      for (const waiting of this.#backlog.all()) {
        waiting.results.recordFailure(error);
        if (!goesOn(waiting)) this.#backlog.remove(waiting);
      }
    }
    const isRetried = goesOn(message);
    if (isRetried || this.#backlog.size > 0) this.#relay.pause.begin();
    return isRetried;
  }

  async #close(): Promise<void> {
    this.#countPromises(+1);
    // The nodemailer transport may submit more while the connections are closing.
    do {
      while (this.#unsettled.size > 0) await (this.#drained = deferred()).promise;
      await this.#relay.close();
    } while (this.#unsettled.size > 0);
    this.#closing = undefined;
    this.#countPromises(-1);
  }

  #noteDrained(): void {
    this.#drained?.resolve();
    // The messages that could not reach the server are gone, so the next one starts with a short pause again.
    if (this.#lastDialError) this.#relay.pause.reset();
    this.#lastDialError = undefined;
  }

  #countPromises(change: 1 | -1): void {
    this.#promiseCount += change;
    if (this.#promiseCount === 0) clearInterval(this.#keepAliveTimer);
    else if (this.#promiseCount === 1 && change === 1) this.#keepAliveTimer = setInterval(() => {}, MAX_DELAY_MS);
  }
}

/** Gives messages their turns in order, a few at a time. Only those few are composed, so a long backlog holds no bodies. */
class Backlog {
  readonly maxTurns: number;
  /** Each waiting message, with the function that ends its wait. The lists below may still hold some that have left. */
  readonly #waiting = new Map<PendingMessage, (hasTurn: boolean) => void>();
  /** Those that have had a turn before. They go first. */
  readonly #returned = new Fifo<PendingMessage>();
  readonly #new = new Fifo<PendingMessage>();
  /** Those that are being composed, or wait for an earlier one to be. */
  readonly #composing: PendingMessage[] = [];
  #turnCount = 0;
  #isAdvancing = false;

  constructor(maxTurns: number) {
    this.maxTurns = maxTurns;
  }

  get size(): number {
    return this.#waiting.size;
  }

  all(): PendingMessage[] {
    return [...this.#waiting.keys()];
  }

  /** Resolves to true when the message is composed and may go, after which `endTurn` is owed. False means that it has failed. */
  waitForTurn(message: PendingMessage): Promise<boolean> {
    return new Promise((resolve) => {
      this.#waiting.set(message, resolve);
      (message.isComposed ? this.#returned : this.#new).push(message);
      message.onCancel((reason) => this.remove(message, reason));
      // Waiting a moment lets whatever the caller is writing leave before this message is encoded.
      if (!this.#isAdvancing) inMicrotask(() => this.#advance());
      this.#isAdvancing = true;
    });
  }

  endTurn(): void {
    this.#turnCount--;
    // The next message on that connection is about to be written, and the server can work on it while we compose.
    if (this.#waiting.size > 0) void nextTurn().then(() => this.#advance());
  }

  remove(message: PendingMessage, reason?: MailError): void {
    const resolve = this.#waiting.get(message);
    if (!resolve) return;
    this.#waiting.delete(message);
    if (reason) message.results.recordFailure(reason);
    resolve(false);
    if (this.#composing.includes(message)) inMicrotask(() => this.#advance());
  }

  #advance(): void {
    this.#isAdvancing = false;
    while (this.#returned.size > 0 && this.#turnCount < this.maxTurns) this.#giveTurn(this.#returned.shift()!);
    const isDone = (message: PendingMessage | undefined): boolean =>
      message !== undefined && (message.isComposed || !this.#waiting.has(message));
    while (isDone(this.#composing[0])) this.#giveTurn(this.#composing.shift()!);
    while (this.#new.size > 0 && this.#turnCount + this.#composing.length < this.maxTurns) {
      const message = this.#new.shift()!;
      if (!this.#waiting.has(message)) continue;
      this.#composing.push(message);
      message.compose().then(
        () => this.#advance(),
        (error: unknown) => this.remove(message, toMailError(error, 'INVALID_MESSAGE', 'Cannot compose the message')),
      );
    }
  }

  #giveTurn(message: PendingMessage): void {
    const resolve = this.#waiting.get(message);
    if (!resolve) return;
    this.#waiting.delete(message);
    this.#turnCount++;
    resolve(true);
  }
}
