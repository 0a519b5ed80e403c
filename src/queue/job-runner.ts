// Takes one job from its data to a recorded outcome: read the entry, deliver once, let the retry policy decide what
// follows, and record that. It knows the store only as a WorkerStore.
import { Backoff, type Delays } from '../async/backoff.js';
import { deliverOnce, type DeliveryResult } from '../delivery/deliver-once.js';
import { amend, MailError, toMailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/wording.js';
import type { Receipt, SubmitOptions } from '../mailer/pending-message.js';
import type { BulkSender } from '../mailer/scheduler.js';
import { splitListId } from '../message/header-values.js';
import type { Outgoing } from '../message/outgoing.js';
import { readerOf } from '../newsletter/personalize.js';
import { RecipientSender, type Submitter } from '../newsletter/recipient-sender.js';
import { BoundedCache } from '../template/bounded-cache.js';
import { JobLog } from './job-log.js';
import type { WorkerSettings } from './options.js';
import type { QueueOutcome } from './outcome.js';
import {
  type JobData,
  type Mailing,
  type Payload,
  readJobData,
  unpackEmail,
  unpackNewsletter,
  unpackRow,
} from './payloads.js';
import { type Decision, type EndOfList, isAboutInput, RetryPolicy } from './retry-policy.js';
import { SharedRateLimits } from './shared-rate-limiter.js';
import { missingRecord, type WorkerStore } from './store.js';

/** Keeps a job that cannot go on from spinning. */
const MIN_DELAY_MS = 500;
/** A pause starts at no more than a second and grows to no more than a minute, however long the retry delays are. */
const [SHORTEST_PAUSE_MS, FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [100, 1000, 60_000];
/** Each cached newsletter counts as this much besides its content, for the caches of its encoder. */
const NEWSLETTER_OVERHEAD_CHARACTERS = 8_000_000;
const MAX_CACHED_CHARACTERS = 256_000_000;

const IN_DOUBT = new MailError(
  'CONNECTION_LOST',
  phrase`A worker claimed the message and recorded no outcome, so it may have been delivered. To risk a second copy, use retry or enqueue with ${term('resendInDoubt')}.`,
  { maybeDelivered: true },
);
const CANCELLED = new MailError(
  'ABORTED',
  phrase`The newsletter was cancelled. To go on, use retry with its id, or enqueue it with ${term('retryFailed')}.`,
);

/** A newsletter that this worker is sending. It is kept so that it is fetched and encoded only once. */
interface CachedNewsletter {
  readonly pause: Backoff;
  sender?: Promise<RecipientSender>;
}

export class JobRunner {
  readonly #sender: BulkSender;
  readonly #store: WorkerStore;
  readonly #settings: WorkerSettings;
  readonly #stop: AbortSignal;
  readonly #report: (error: MailError) => void;
  readonly #policy: RetryPolicy;
  readonly #rateLimits: SharedRateLimits;
  /** While it lasts, this worker takes no jobs. */
  readonly #pause: Backoff;
  readonly #newsletters = new BoundedCache<CachedNewsletter>(MAX_CACHED_CHARACTERS);
  readonly #sends = new Set<Promise<unknown>>();

  /** After `stop`, nothing more is committed. `report` gets whatever holds work up. */
  constructor(
    sender: BulkSender,
    store: WorkerStore,
    settings: WorkerSettings,
    stop: AbortSignal,
    report: (error: MailError) => void,
  ) {
    this.#sender = sender;
    this.#store = store;
    this.#settings = settings;
    this.#stop = stop;
    this.#report = report;
    this.#policy = new RetryPolicy(settings.retry);
    // Only the chosen server is known to be full. With several, the choice changes when one fails or comes back.
    const longestWaitMs = sender.servers.length > 1 ? FIRST_PAUSE_MS : LONGEST_PAUSE_MS;
    this.#rateLimits = new SharedRateLimits(store, sender.servers, settings.stalledAfterMs, (waitMs) =>
      this.#pauseWorker(Math.min(waitMs, longestWaitMs)),
    );
    this.#pause = newPause(settings.retry);
  }

  /** Never rejects. Resolves to the time after which the job is to run again, or to `undefined` if it is finished. */
  async run(data: unknown): Promise<number | undefined> {
    if (this.#stop.aborted || this.#pause.leftMs > 0) return 0;
    try {
      return await this.#run(readJobData(data));
    } catch (thrown) {
      const error = toMailError(thrown, 'INVALID_INPUT', 'Cannot run a job');
      if (this.#stop.aborted) return 0;
      this.#report(error);
      // Either the store has failed, or this worker cannot read the job and another may.
      return error.retryable ? MIN_DELAY_MS : Math.max(MIN_DELAY_MS, this.#settings.retry.delayMs);
    }
  }

  /** Resolves when the SMTP server owes no verdict. */
  async verdictsReceived(): Promise<void> {
    await Promise.allSettled(this.#sends);
  }

  async #run(job: JobData): Promise<number | undefined> {
    const entry = await this.#store.look(job, job.reader, this.#stop);
    if (!entry) {
      this.#report(missingRecord(job));
      return undefined;
    }
    const { outcome: before, edition, isCancelled } = entry;
    const log = new JobLog(this.#store, before, this.#stop);
    if (before.status === 'sending') return this.#abandon(log, before);
    if (before.status !== 'queued' && before.status !== 'deferred') return undefined;
    if (isCancelled)
      return this.#record({ outcome: { status: 'failed', attempts: before.attempts, error: CANCELLED } }, log, before);
    const newsletter = job.kind === 'newsletter' ? this.#cachedNewsletter(edition) : undefined;
    if (newsletter?.pause.leftMs) return Math.max(newsletter.pause.leftMs, this.#settings.retry.delayMs);

    const result = newsletter
      ? await (await this.#senderOf(newsletter, edition, job)).deliver(readerOf(unpackRow(job.row!)), log, this.#stop)
      : await this.#deliverEmail(job, log);
    // The job's next run sees what became of the other worker's claim.
    if (log.wasOvertaken) return MIN_DELAY_MS;
    const decision = this.#policy.decide(result, before, await this.#endOfList(result, job, before));
    if (result.status === 'sent') for (const pause of [this.#pause, newsletter?.pause]) pause?.reset();
    if (decision.pause) this.#report(decision.pause.reason);
    if (decision.pause?.on === 'newsletter') newsletter?.pause.begin();
    if (decision.pause?.on === 'worker') this.#pauseWorker();
    const againInMs = await this.#record(decision, log, before);
    for (const { before: earlier, error } of decision.confirmed ?? []) {
      const outcome = { status: 'failed', attempts: earlier.attempts + 1, error } as const;
      await this.#record({ outcome }, new JobLog(this.#store, earlier, this.#stop), earlier);
    }
    return againInMs;
  }

  async #deliverEmail(job: JobData, log: JobLog): Promise<DeliveryResult> {
    const outgoing = unpackEmail(await this.#payloadOf(job));
    const delivery = { outgoing, log, address: outgoing.to[0]!, earlier: log.statusOf(), stop: this.#stop };
    const result = await deliverOnce(this.#submitter, delivery);
    const isAboutEmail = result.stop !== undefined && isAboutInput(result.stop);
    const error = isAboutEmail ? result.stop : result.status === 'deferred' && result.error;
    if (!error) return result;
    // The Mailer advises `allowPartial`, which a queue does not heed.
    const fix = 'enqueue an email for each: a queue sends to all recipients or none';
    const reworded = amend(
      error,
      {},
      error.wording.with(({ name }) => (name === 'allowPartial' ? fix : undefined)),
    );
    // What is wrong with the email itself, or too much for this server, is known without evidence from other mail.
    return { status: error.reply || error.retryable ? 'deferred' : 'failed', error: reworded };
  }

  get #submitter(): Submitter {
    return {
      readTimeoutMs: this.#sender.readTimeoutMs,
      submit: (outgoing, options) => this.#submit(outgoing, options!),
    };
  }

  /** Makes one attempt, for all recipients or none, within the shared rate limit. `ABORTED` means that it must wait. */
  async #submit(outgoing: Outgoing, { hooks, stop }: SubmitOptions): Promise<Receipt> {
    const permit = await this.#rateLimits.permit(this.#stop);
    const send = this.#sender.submit(outgoing, {
      stop,
      hooks: { ...hooks!, beforeMail: permit.beforeMail },
      admit: permit.admit,
      attempts: 1,
      allowPartial: false,
    });
    this.#sends.add(send);
    return send.finally(() => {
      this.#sends.delete(send);
      permit.end();
    });
  }

  /** Without `ms`, the pause is twice as long as the last one. */
  #pauseWorker(ms?: number): void {
    if (ms === undefined) this.#pause.begin();
    else this.#pause.extend(ms);
    if (!this.#stop.aborted) this.#store.pause(this.#pause.leftMs);
  }

  #cachedNewsletter(edition: string): CachedNewsletter {
    const known = this.#newsletters.get(edition);
    return (
      known ?? this.#newsletters.set(edition, { pause: newPause(this.#settings.retry) }, NEWSLETTER_OVERHEAD_CHARACTERS)
    );
  }

  #senderOf(newsletter: CachedNewsletter, edition: string, mailing: Mailing): Promise<RecipientSender> {
    const open = async (): Promise<RecipientSender> => {
      const { unsubscribeSecret, suppress } = this.#settings;
      const payload = await this.#payloadOf(mailing);
      this.#newsletters.set(edition, newsletter, NEWSLETTER_OVERHEAD_CHARACTERS + payload.content.length);
      const definition = unpackNewsletter(payload, unsubscribeSecret);
      const { listId } = definition.common;
      const about = { id: definition.id, listId: listId && splitListId(listId).id };
      return RecipientSender.open(definition, this.#submitter, {
        suppress: suppress && ((address) => suppress(address, about)),
      });
    };
    return (newsletter.sender ??= open().catch((error: unknown) => {
      newsletter.sender = undefined;
      // Without a pause, each of its jobs would fetch the whole content, only to fail in the same way.
      if (error instanceof MailError && !error.retryable) newsletter.pause.begin();
      throw error;
    }));
  }

  async #payloadOf(mailing: Mailing): Promise<Payload> {
    const payload = await this.#store.payload(mailing, this.#stop);
    if (!payload) throw missingRecord(mailing);
    return payload;
  }

  /** After a refusal, finds out whether any other reader of this mailing is still untried. */
  async #endOfList({ status }: DeliveryResult, job: JobData, before: QueueOutcome): Promise<EndOfList | undefined> {
    if (status !== 'deferred') return undefined;
    if (job.kind === 'email') return { hasTakenMail: true };
    const progress = await this.#store.progress(job, this.#stop);
    const isLast = progress && progress.queued + progress.sending <= (before.status === 'queued' ? 1 : 0);
    return isLast ? { hasTakenMail: progress.sent > 0 } : undefined;
  }

  /** Records the decision's outcome, and resolves to what `run` does. */
  async #record(decision: Decision, log: JobLog, before: QueueOutcome): Promise<number | undefined> {
    const { outcome, againInMs, isProvisional } = decision;
    // These two were recorded with the verdict.
    const isSettled = outcome?.status === 'sent' || outcome?.status === 'inDoubt';
    const isRecorded = await log.conclude(isSettled ? undefined : outcome);
    if (outcome && !isProvisional && (isSettled || isRecorded)) await this.#tellOutcome(before, outcome);
    // The store refuses an outcome while another run of the job has a claim, which may yet need a job to end it.
    return outcome && !isSettled && !isRecorded ? MIN_DELAY_MS : againInMs;
  }

  /** The store gave us the job, so the worker that made the claim is dead or has been silent for long. */
  async #abandon(log: JobLog, before: QueueOutcome): Promise<number | undefined> {
    if (!(await log.conclude({ status: 'abandoned', error: IN_DOUBT }))) return MIN_DELAY_MS;
    await this.#tellOutcome(before, { status: 'inDoubt', attempts: before.attempts, error: IN_DOUBT });
    return undefined;
  }

  async #tellOutcome({ id, address }: QueueOutcome, outcome: NonNullable<Decision['outcome']>): Promise<void> {
    try {
      await this.#settings.onOutcome?.({ id, ...(address && { address }), ...outcome });
    } catch (error) {
      this.#report(toMailError(error, 'INVALID_INPUT', 'onOutcome failed'));
    }
  }
}

function newPause({ delayMs, maxDelayMs }: Delays): Backoff {
  const atMost = (ms: number, most: number): number => Math.max(SHORTEST_PAUSE_MS, Math.min(ms, most));
  return new Backoff({ delayMs: atMost(delayMs, FIRST_PAUSE_MS), maxDelayMs: atMost(maxDelayMs, LONGEST_PAUSE_MS) });
}
