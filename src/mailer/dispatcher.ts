import type { Address } from '../address/address.js';
import { MAX_DELAY_MS } from '../checking/input.js';
import { MailError } from '../errors/mail-error.js';
import type { Outgoing } from '../message/outgoing.js';
import { abortError, onAbort, unlessAborted } from '../waiting/abort.js';
import { type Deferred, deferred } from '../waiting/deferred.js';
import { Delivery, type DeliveryOptions } from './delivery.js';
import type { MailerSettings } from './options.js';
import { Scheduler } from './scheduler.js';
import type { Receipt } from './tally.js';

/** A further connection may still finish opening when the work is done, so that the next burst has it. */
const SPARE_DIAL_MS = 2000;

/** The inside of a `Mailer`: it takes messages while it is open, and sees that every promise settles before it closes. */
export class Dispatcher {
  /** The default sender. */
  readonly from: Address | undefined;
  readonly #settings: MailerSettings;
  readonly #scheduler: Scheduler;
  readonly #deliveries = new Set<Delivery>();
  readonly #connects = new Set<Deferred<void>>();
  #isOpen = true;
  #closing: Deferred<void> | undefined;
  #disconnectCount = 0;
  #fatalError: MailError | undefined;
  /** Sockets never keep the process alive. This does, exactly while a promise is unsettled. */
  #hold: NodeJS.Timeout | undefined;
  #spareDialTimer: NodeJS.Timeout | undefined;

  constructor(settings: MailerSettings) {
    this.from = settings.from;
    this.#settings = settings;
    this.#scheduler = new Scheduler(settings, {
      onPoolChange: () => this.#review(),
      onConnected: () => {
        this.#fatalError = undefined;
        this.#settleConnects();
      },
      onUnreachable: (error) => {
        if (!error.retryable) this.#fatalError = error;
        this.#settleConnects(error);
      },
    });
  }

  get isConnected(): boolean {
    return this.#scheduler.pool.liveCount > 0;
  }

  /** How many messages bulk work should have under way. It grows while some wait for a retry, so read it anew each time. */
  get bulkWindow(): number {
    return this.#scheduler.bulkWindow;
  }

  get rateLimit(): MailerSettings['rateLimit'] {
    return this.#settings.rateLimit;
  }

  /** How long an attachment may take to be read. */
  get readTimeoutMs(): number {
    return this.#settings.connection.commandMs;
  }

  /** Why the last dial failed, if trying again cannot help: a wrong password, say. */
  get fatalError(): MailError | undefined {
    return this.#fatalError;
  }

  checkOpen(): void {
    if (!this.#isOpen)
      throw new MailError('CLOSED', 'The Mailer has been disconnected. Call connect() to use it again.');
  }

  /** Takes messages again without connecting. A `disconnect` that is under way also waits for them. */
  reopen(): void {
    this.#isOpen = true;
  }

  async submit(outgoing: Outgoing, options: DeliveryOptions = {}): Promise<Receipt> {
    this.checkOpen();
    const delivery = new Delivery(outgoing, options, this.#settings);
    this.#deliveries.add(delivery);
    this.#scheduler.add(delivery);
    const stopWatchingSignal = onAbort(options.signal, (error) => delivery.interrupt(error, true));
    const stopWatchingStop = onAbort(options.stop, (error) => delivery.interrupt(error, false));
    this.#review();
    try {
      return await delivery.result.promise;
    } finally {
      stopWatchingSignal();
      stopWatchingStop();
      this.#deliveries.delete(delivery);
      this.#review();
    }
  }

  async connect(signal: AbortSignal | undefined): Promise<void> {
    if (signal?.aborted) throw abortError(signal);
    const disconnectCount = this.#disconnectCount;
    if (this.#closing) await unlessAborted(this.#closing.promise, signal);
    if (this.#disconnectCount > disconnectCount) throw overtakenByDisconnect();
    this.#isOpen = true;
    if (this.isConnected) return;
    const connect = deferred();
    this.#connects.add(connect);
    this.#review();
    try {
      await unlessAborted(connect.promise, signal);
    } finally {
      this.#connects.delete(connect);
      this.#review();
    }
  }

  async disconnect(signal: AbortSignal | undefined): Promise<void> {
    this.#isOpen = false;
    this.#disconnectCount++;
    const { promise } = (this.#closing ??= deferred());
    const stopWatching = onAbort(signal, (error) => {
      for (const delivery of this.#deliveries) delivery.interrupt(error, true);
      this.#scheduler.pool.destroy(error);
    });
    this.#review();
    await promise;
    stopWatching();
  }

  #settleConnects(error?: MailError): void {
    for (const connect of this.#connects) {
      if (error) connect.reject(error);
      else connect.resolve();
    }
    this.#connects.clear();
  }

  /** Brings the pool and the hold on the process in line with the promises that are unsettled. */
  #review(): void {
    const { pool } = this.#scheduler;
    clearTimeout(this.#spareDialTimer);
    if (this.#closing && this.#deliveries.size === 0) this.#windDown(this.#closing);
    else if (this.#connects.size > 0) pool.grow(1);
    if (this.#deliveries.size > 0 || this.#connects.size > 0 || this.#closing) {
      this.#hold ??= setInterval(() => {}, MAX_DELAY_MS);
      return;
    }
    clearInterval(this.#hold);
    this.#hold = undefined;
    // A dial to a server that does not answer would keep the process alive for nobody.
    if (!this.isConnected) pool.cancelDials();
    else if (pool.size > pool.liveCount)
      this.#spareDialTimer = setTimeout(() => pool.cancelDials(), SPARE_DIAL_MS).unref();
  }

  #windDown(closing: Deferred<void>): void {
    const { pool } = this.#scheduler;
    if (this.#connects.size > 0) this.#settleConnects(overtakenByDisconnect());
    pool.cancelDials();
    pool.closeFreeLines();
    if (pool.size > 0) return;
    this.#closing = undefined;
    closing.resolve();
  }
}

function overtakenByDisconnect(): MailError {
  return new MailError('CLOSED', 'disconnect() was called before the connection was open.');
}
