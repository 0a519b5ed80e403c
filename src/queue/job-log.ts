// The DeliveryLog for one run of one job, over any WorkerStore.
import { randomBytes } from 'node:crypto';
import type { DeliveryLog, DeliveryStatus } from '../delivery/deliver-once.js';
import type { MailError } from '../errors/mail-error.js';
import type { QueueOutcome, QueueStatus } from './outcome.js';
import type { Mailing } from './payloads.js';
import type { Settlement, WorkerStore } from './store.js';

const PROCESS_ID = randomBytes(9).toString('base64url');
let claimCount = 0;

export class JobLog implements DeliveryLog {
  /** Whether somebody else's claim or outcome was in the way of our claim. */
  wasOvertaken = false;
  readonly #store: WorkerStore;
  readonly #mailing: Mailing;
  readonly #found: QueueOutcome;
  readonly #stop: AbortSignal;
  #owner: string | undefined;
  #writes: Promise<unknown> = Promise.resolve();

  /** `found` is the entry as the job found it. */
  constructor(store: WorkerStore, found: QueueOutcome, stop: AbortSignal) {
    this.#store = store;
    this.#mailing = { kind: found.address === undefined ? 'email' : 'newsletter', id: found.id };
    this.#found = found;
    this.#stop = stop;
  }

  statusOf(): DeliveryStatus | undefined {
    return deliveryStatusOf(this.#found.status);
  }

  async claim(): Promise<DeliveryStatus | undefined> {
    // Each claim has an owner of its own, so that a late copy of an earlier release cannot end it.
    const owner = (this.#owner = `${PROCESS_ID}${(claimCount++).toString(36)}`);
    try {
      const inTheWay = await this.#store.claim(this.#mailing, this.#found.address ?? '', owner, this.#stop);
      this.wasOvertaken = inTheWay !== undefined;
      return inTheWay && deliveryStatusOf(inTheWay);
    } catch (error) {
      // The store may have taken the claim, or may yet. Nothing will be sent under it, so it is released.
      this.#writeInBackground({ status: 'deferred', owner, error: error as MailError });
      throw error;
    }
  }

  /** Does not wait for the store: the connection's next claim follows this write, and cannot be answered before it. */
  record(_: string, { status, isClaimed, error }: Parameters<DeliveryLog['record']>[1]): void {
    // A refusal before the claim is recorded by `conclude`, once it is known whether the attempt counts.
    if (!isClaimed) return;
    const attempts = status === 'deferred' ? undefined : this.#found.attempts + 1;
    this.#writeInBackground({ status, owner: this.#owner, attempts, error });
  }

  /** Waits until the store has all that was recorded. Then it records `last`, and resolves to whether that was allowed. */
  async conclude(last?: Settlement): Promise<boolean> {
    await this.#writes;
    return last !== undefined && this.#write(last);
  }

  #writeInBackground(settlement: Settlement): void {
    this.#writes = Promise.all([this.#writes, this.#write(settlement)]);
    this.#writes.catch(() => {});
  }

  #write(settlement: Settlement): Promise<boolean> {
    return this.#store.settle(this.#mailing, this.#found.address ?? '', settlement);
  }
}

function deliveryStatusOf(status: QueueStatus): DeliveryStatus | undefined {
  if (status === 'queued') return undefined;
  return status === 'sending' ? 'inDoubt' : status === 'suppressed' ? 'failed' : status;
}
