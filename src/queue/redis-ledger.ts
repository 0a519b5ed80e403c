import { randomBytes } from 'node:crypto';
import type { MailError } from '../errors/mail-error.js';
import type { Ledger, Standing } from '../newsletter/ledger.js';
import type { MailingRecord, Settlement } from './mailing-record.js';
import type { QueueOutcome, QueueStatus } from './outcome.js';
import type { WorkerLink } from './worker-link.js';

const PROCESS_ID = randomBytes(9).toString('base64url');
let claimCount = 0;

const STANDINGS: Record<QueueStatus, Standing | undefined> = {
  queued: undefined,
  deferred: 'deferred',
  sending: 'inDoubt',
  inDoubt: 'inDoubt',
  sent: 'sent',
  failed: 'failed',
  suppressed: 'failed',
};

/** The ledger for one run of one job. */
export class RedisLedger implements Ledger {
  /** Whether somebody else's claim or outcome was in the way. */
  wasOvertaken = false;
  /** Why Redis did not answer a claim. */
  failure: MailError | undefined;
  readonly #link: WorkerLink;
  readonly #record: MailingRecord;
  readonly #found: QueueOutcome;
  readonly #stop: AbortSignal;
  #owner: string | undefined;
  #writes: Promise<unknown> = Promise.resolve();

  /** `found` is the entry as the job found it. */
  constructor(link: WorkerLink, record: MailingRecord, found: QueueOutcome, stop: AbortSignal) {
    this.#link = link;
    this.#record = record;
    this.#found = found;
    this.#stop = stop;
  }

  standingOf(): Standing | undefined {
    return STANDINGS[this.#found.status];
  }

  async claim(): Promise<Standing | undefined> {
    // Each claim has an owner of its own, so that a late copy of an earlier release cannot end it.
    const owner = (this.#owner = `${PROCESS_ID}${(claimCount++).toString(36)}`);
    try {
      const inTheWay = await this.#link.ask(this.#record.claim(this.#found.address ?? '', owner), this.#stop);
      this.wasOvertaken = inTheWay !== undefined;
      return inTheWay && STANDINGS[inTheWay];
    } catch (error) {
      // Redis may have taken the claim, or may yet. Nothing will be sent under it.
      this.failure = error as MailError;
      this.#queue({ status: 'deferred', owner, error: this.failure });
      throw error;
    }
  }

  /** Does not wait for Redis: the connection's next claim follows this write, and cannot be answered before it. */
  settle(_: string, { standing, isClaimed, error }: Parameters<Ledger['settle']>[1]): void {
    // The rest is recorded by `conclude`, once it is known whether the attempt counts.
    if (!isClaimed) return;
    const attempts = standing === 'deferred' ? undefined : this.#found.attempts + 1;
    this.#queue({ status: standing, owner: this.#owner, attempts, error });
  }

  /** Waits until Redis has all that was settled, however long that takes, and then records `last` if it may. */
  async conclude(last?: Settlement): Promise<boolean> {
    await this.#writes;
    return last !== undefined && this.#write(last);
  }

  #queue(settlement: Settlement): void {
    this.#writes = Promise.all([this.#writes, this.#write(settlement)]);
    this.#writes.catch(() => {});
  }

  #write(settlement: Settlement): Promise<boolean> {
    return this.#link.insist(() => this.#record.settle(this.#found.address ?? '', settlement));
  }
}
