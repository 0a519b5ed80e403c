// The public class that sends what a queue holds. It connects a store's jobs to a JobRunner, and shuts both down in order.
import { abortError, onAbort, unlessAborted } from '../async/abort.js';
import { inMicrotask } from '../async/next-turn.js';
import type { MailError } from '../errors/mail-error.js';
import { Mailer } from '../mailer/mailer.js';
import type { BulkSender } from '../mailer/scheduler.js';
import { readSignalOption } from '../validation/input.js';
import { JobRunner } from './job-runner.js';
import { errorReporter, type QueueWorkerOptions, readWorkerOptions, type WorkerSettings } from './options.js';
import type { WorkerStore } from './store.js';
import { workerStoreOpener } from './stores/open.js';
import type { RedisOptions } from './stores/redis/options.js';

/**
 * Sends what a `MailQueue` holds, through one `Mailer`. Run as many as you like: on one machine for a SQLite file,
 * and on any for Redis.
 *
 * @example
 * const worker = await QueueWorker.start(mailer, 'sqlite:outbox.db');
 * process.once('SIGTERM', () => worker.close().finally(() => mailer.disconnect()));
 */
export class QueueWorker implements AsyncDisposable {
  readonly #stop = new AbortController();
  readonly #giveUp = new AbortController();
  readonly #store: WorkerStore;
  readonly #runner: JobRunner;
  readonly #stopWatching: () => void;
  #closing: Promise<void> | undefined;

  /**
   * Throws if the store cannot be used now. From then on, the worker outlasts any outage of the store or
   * the SMTP server. `onError` gets a warning if Redis's settings may lose the record of who was sent to.
   */
  static async start(mailer: Mailer, store: string | RedisOptions, options?: QueueWorkerOptions): Promise<QueueWorker> {
    const sender = Mailer.bulkSenderOf(mailer);
    const settings = readWorkerOptions(options);
    const openStore = workerStoreOpener(store, settings);
    sender.checkOpen();
    if (settings.signal?.aborted) throw abortError(settings.signal);
    const report = errorReporter(settings.onError);
    return new QueueWorker(sender, await openStore(report), settings, report);
  }

  private constructor(
    sender: BulkSender,
    store: WorkerStore,
    settings: WorkerSettings,
    report: (error: MailError) => void,
  ) {
    this.#store = store;
    this.#runner = new JobRunner(sender, store, settings, this.#stop.signal, report);
    store.start((data) => this.#runner.run(data), sender.window);
    this.#stopWatching = onAbort(settings.signal, () => inMicrotask(() => void this.close().catch(report)));
  }

  /**
   * Commits nothing more, waits for the verdicts that are owed, records them, and gives the other jobs back.
   * On abort it waits no longer, which may leave some in doubt. The mailer stays connected.
   */
  async close(options?: { signal?: AbortSignal }): Promise<void> {
    const stopWatching = onAbort(readSignalOption(options), () => this.#giveUp.abort());
    await (this.#closing ??= this.#close()).finally(stopWatching);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const giveUp = this.#giveUp.signal;
    this.#stopWatching();
    this.#stop.abort();
    this.#store.pause(Infinity);
    try {
      await unlessAborted(this.#runner.verdictsReceived(), giveUp).catch(() => {});
      if (!giveUp.aborted) await this.#store.drain(giveUp);
    } finally {
      await this.#store.close();
    }
  }
}
