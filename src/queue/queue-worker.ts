import { readSignalOption } from '../checking/input.js';
import { MailError } from '../errors/mail-error.js';
import type { Dispatcher } from '../mailer/dispatcher.js';
import { Mailer } from '../mailer/mailer.js';
import { abortError, onAbort, unlessAborted } from '../waiting/abort.js';
import { type FeedOwner, JobFeed } from './job-feed.js';
import { JobRunner } from './job-runner.js';
import { type QueueWorkerOptions, readWorkerOptions, type WorkerSettings } from './options.js';
import type { RedisOptions } from './redis-options.js';
import { loadBullMq, RedisServer } from './redis-server.js';
import { errorReporter } from './error-reporter.js';
import { WorkerLink } from './worker-link.js';

/** BullMQ waits up to 10 s for a job on a copy of its connection, and that silence is no fault. */
const BLOCKING_MS = 11_000;

/**
 * Sends what a `MailQueue` holds, through one `Mailer`. Run as many as you like, on any machine.
 *
 * @example
 * const worker = await QueueWorker.start(mailer, 'redis://localhost:6379');
 * process.once('SIGTERM', () => worker.close().finally(() => mailer.disconnect()));
 */
export class QueueWorker implements AsyncDisposable {
  readonly #stop = new AbortController();
  readonly #cut = new AbortController();
  readonly #link: WorkerLink;
  readonly #runner: JobRunner;
  readonly #feed: JobFeed;
  readonly #stopWatching: () => void;
  #closing: Promise<void> | undefined;

  /**
   * Throws if Redis cannot be reached now, or is a cluster. From then on, the worker outlasts any outage of Redis or
   * the SMTP server. `onError` gets a warning if Redis's settings may lose the record of who was sent to.
   */
  static async start(mailer: Mailer, redis: string | RedisOptions, options?: QueueWorkerOptions): Promise<QueueWorker> {
    const dispatcher = Mailer.dispatcherOf(mailer);
    const settings = readWorkerOptions(options);
    const server = new RedisServer(redis, settings.timeoutMs);
    dispatcher.checkOpen();
    if (settings.signal?.aborted) throw abortError(settings.signal);
    const bullMq = await loadBullMq();
    const report = errorReporter(settings.onError);
    const link = new WorkerLink(await server.connectForGood(settings.timeoutMs, report), server, settings, report);
    const client = await server.connectForGood(settings.timeoutMs + BLOCKING_MS, report).catch((error: unknown) => {
      link.cut();
      throw error;
    });
    for (const warning of server.warnings()) report(warning);
    const onError = (error: Error): void => report(server.explain(error, 'Nothing is sent until it is back.'));
    const insist: FeedOwner['insist'] = (command) => link.insist(command);
    const openFeed = (run: FeedOwner['run']): JobFeed =>
      new JobFeed(bullMq, client, settings, dispatcher.bulkWindow, { run, insist, onError });
    return new QueueWorker({ dispatcher, settings, link, report, openFeed });
  }

  private constructor({ dispatcher, settings, link, report, openFeed }: Parts) {
    const stop = this.#stop.signal;
    const onHold = (): void => this.#feed.pause(stop.aborted ? Infinity : this.#runner.hold.leftMs);
    this.#link = link;
    this.#runner = new JobRunner(dispatcher, link, settings, { stop, report, onHold });
    this.#feed = openFeed((data) => this.#runner.run(data));
    this.#stopWatching = onAbort(settings.signal, () => queueMicrotask(() => void this.close().catch(report)));
  }

  /**
   * Commits nothing more, waits for the verdicts that are owed, records them, and gives the other jobs back.
   * On abort it waits no longer, which may leave some in doubt. The mailer stays connected.
   */
  async close(options?: { signal?: AbortSignal }): Promise<void> {
    const stopWatching = onAbort(readSignalOption(options), () => this.#cut.abort());
    await (this.#closing ??= this.#close()).finally(stopWatching);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const cut = this.#cut.signal;
    this.#stopWatching();
    this.#stop.abort();
    this.#feed.pause(Infinity);
    try {
      await unlessAborted(this.#runner.gate.drained(), cut);
      if (this.#link.isUp || this.#link.owesWrites) await this.#link.ask(this.#feed.drained(), cut);
    } catch (error) {
      if (cut.aborted || !this.#link.owesWrites) return;
      const message = 'The worker closed before Redis had all its outcomes, so those will be reported in doubt.';
      throw new MailError('CONNECTION_FAILED', message, { cause: error });
    } finally {
      this.#link.cut();
      await this.#feed.close();
    }
  }
}

interface Parts {
  dispatcher: Dispatcher;
  settings: WorkerSettings;
  link: WorkerLink;
  report: (error: MailError) => void;
  openFeed: (run: FeedOwner['run']) => JobFeed;
}
