import { MailError, toMailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/phrase.js';
import type { Dispatcher } from '../mailer/dispatcher.js';
import type { Result } from '../newsletter/courier.js';
import { readerOf } from '../newsletter/reader.js';
import { deliverEmail } from './email-courier.js';
import { Gate } from './gate.js';
import { Hold } from './hold.js';
import { type Decision, RetryPolicy } from './retry-policy.js';
import type { MailingRecord } from './mailing-record.js';
import type { WorkerSettings } from './options.js';
import type { QueueOutcome } from './outcome.js';
import { unpackRow } from './packed-row.js';
import { type JobData, readJobData, unpackEmail } from './payloads.js';
import { RedisLedger } from './redis-ledger.js';
import { SharedLimit } from './shared-limit.js';
import { Shelf } from './shelf.js';
import type { WorkerLink } from './worker-link.js';

export interface RunnerOwner {
  stop: AbortSignal;
  report(error: MailError): void;
  /** The runner's `hold` has begun or grown. */
  onHold(): void;
}

/** Keeps a job that cannot go on from spinning. */
const MIN_DELAY_MS = 500;
const IN_DOUBT = new MailError(
  'CONNECTION_LOST',
  phrase`A worker claimed the message and recorded no outcome, so it may have been delivered. To risk a second copy, enqueue it with ${term('resendInDoubt')}.`,
  { maybeDelivered: true },
);
const CANCELLED = new MailError(
  'ABORTED',
  phrase`The newsletter was cancelled. To go on, enqueue it with ${term('retryFailed')}.`,
);

/** Takes a job from its data to a recorded outcome. It knows nothing of BullMQ. */
export class JobRunner {
  readonly gate: Gate;
  /** On all of this worker's jobs. */
  readonly hold: Hold;
  readonly #link: WorkerLink;
  readonly #settings: WorkerSettings;
  readonly #owner: RunnerOwner;
  readonly #policy: RetryPolicy;
  readonly #shelf: Shelf;

  constructor(dispatcher: Dispatcher, link: WorkerLink, settings: WorkerSettings, owner: RunnerOwner) {
    const limit = dispatcher.rateLimit && new SharedLimit(link, settings, dispatcher.rateLimit);
    this.hold = new Hold(settings.retry);
    this.gate = new Gate(dispatcher, limit, (waitMs) => {
      this.hold.extend(waitMs);
      owner.onHold();
    });
    this.#link = link;
    this.#settings = settings;
    this.#owner = owner;
    this.#policy = new RetryPolicy(settings.retry);
    this.#shelf = new Shelf(this.gate, settings);
  }

  /** Never rejects. Gives the time after which the job is to run again, or `undefined` if it is finished. */
  async run(data: unknown): Promise<number | undefined> {
    if (this.#owner.stop.aborted || this.hold.leftMs > 0) return 0;
    try {
      return await this.#run(readJobData(data));
    } catch (thrown) {
      const error = toMailError(thrown, 'INVALID_INPUT', 'Cannot run a job');
      if (this.#owner.stop.aborted) return 0;
      this.#owner.report(error);
      // Redis has failed, or else this worker cannot read the job and another may.
      return error.retryable ? MIN_DELAY_MS : Math.max(MIN_DELAY_MS, this.#settings.retry.delayMs);
    }
  }

  async #run(job: JobData): Promise<number | undefined> {
    const { stop } = this.#owner;
    const record = this.#link.recordOf(job);
    const found = await this.#link.ask(record.look(job.reader), stop);
    if (!found) {
      this.#owner.report(record.missing());
      return undefined;
    }
    const { outcome: before, edition, isCancelled } = found;
    const ledger = new RedisLedger(this.#link, record, before, stop);
    if (before.status === 'sending') return this.#abandon(ledger, before);
    if (before.status !== 'queued' && before.status !== 'deferred') return undefined;
    if (isCancelled) {
      return this.#carryOut(
        { outcome: { status: 'failed', attempts: before.attempts, error: CANCELLED } },
        ledger,
        before,
      );
    }
    const issueHold = job.kind === 'newsletter' ? this.#shelf.issueOf(edition).hold : undefined;
    if (issueHold?.leftMs) return Math.max(issueHold.leftMs, this.#settings.retry.delayMs);

    const result = await this.#deliver(job, edition, record, ledger);
    // The next run sees what became of the other's claim.
    if (ledger.wasOvertaken) return MIN_DELAY_MS;
    const decision = this.#policy.decide(result, before, await this.#listIfExhausted(result, record, before));
    const confirmed = this.#policy.takeConfirmed();
    if (result.status === 'sent') for (const hold of [this.hold, issueHold]) hold?.noteSuccess();
    if (decision.pause) {
      this.#owner.report(decision.pause.reason);
      (decision.pause.on === 'worker' ? this.hold : issueHold)?.begin();
      if (decision.pause.on === 'worker') this.#owner.onHold();
    }
    const againInMs = await this.#carryOut(decision, ledger, before);
    for (const { before: earlier, error } of confirmed) {
      const mailing = { kind: earlier.address === undefined ? 'email' : 'newsletter', id: earlier.id } as const;
      const other = new RedisLedger(this.#link, this.#link.recordOf(mailing), earlier, stop);
      await this.#carryOut({ outcome: { status: 'failed', attempts: earlier.attempts + 1, error } }, other, earlier);
    }
    return againInMs;
  }

  async #listIfExhausted(
    { status }: Result,
    record: MailingRecord,
    before: QueueOutcome,
  ): Promise<{ hasTakenMail: boolean } | undefined> {
    if (status !== 'deferred') return undefined;
    if (before.address === undefined) return { hasTakenMail: true };
    const progress = await this.#link.ask(record.progress(), this.#owner.stop);
    return progress && progress.queued + progress.sending <= (before.status === 'queued' ? 1 : 0)
      ? { hasTakenMail: progress.sent > 0 }
      : undefined;
  }

  async #deliver(job: JobData, edition: string, record: MailingRecord, ledger: RedisLedger): Promise<Result> {
    const { stop } = this.#owner;
    const fetch = (): ReturnType<MailingRecord['payload']> => this.#link.ask(record.payload(), stop);
    if (job.kind === 'email') return deliverEmail(unpackEmail(await fetch()), this.gate, ledger, stop);
    const courier = await this.#shelf.courierOf(edition, fetch);
    return courier.deliver(readerOf(unpackRow(job.row!)), ledger, stop);
  }

  async #carryOut(
    { outcome, againInMs }: Decision,
    ledger: RedisLedger,
    before: QueueOutcome,
  ): Promise<number | undefined> {
    // These two were settled with the verdict.
    const isSettled = outcome?.status === 'sent' || outcome?.status === 'inDoubt';
    const isRecorded = await ledger.conclude(isSettled ? undefined : outcome);
    if (outcome && (isSettled || isRecorded)) await this.#tell(before, outcome);
    // An outcome is refused if another run of the job has a claim, which may yet need a job to end it.
    return outcome && !isSettled && !isRecorded ? MIN_DELAY_MS : againInMs;
  }

  /** BullMQ gave us the job, so whoever made the claim is dead or has been silent for long. */
  async #abandon(ledger: RedisLedger, before: QueueOutcome): Promise<number | undefined> {
    if (!(await ledger.conclude({ status: 'abandoned', error: IN_DOUBT }))) return MIN_DELAY_MS;
    await this.#tell(before, { status: 'inDoubt', attempts: before.attempts, error: IN_DOUBT });
    return undefined;
  }

  async #tell({ id, address }: QueueOutcome, outcome: NonNullable<Decision['outcome']>): Promise<void> {
    try {
      await this.#settings.onOutcome?.({ id, ...(address && { address }), ...outcome });
    } catch (error) {
      this.#owner.report(toMailError(error, 'INVALID_INPUT', 'onOutcome failed'));
    }
  }
}
