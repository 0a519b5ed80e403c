import { quote } from '../errors/wording.js';
import type { EnqueueOptions } from './options.js';
import { type JobData, type Mailing, type Payload, type Stamp, VERSION } from './payloads.js';
import { jobOf, type ProducerLink } from './producer-link.js';

export type Newcomer = Pick<JobData, 'reader' | 'row'>;

type IntakeOptions = Omit<EnqueueOptions, 'key'> & { keepMs: number };

/**
 * One call that enqueues a mailing. Each step can be repeated, so the same call mends one that died halfway.
 */
export class Intake {
  readonly #link: ProducerLink;
  readonly #mailing: Mailing;
  readonly #payload: Payload;
  readonly #options: IntakeOptions;
  readonly #advice: string;

  constructor(link: ProducerLink, mailing: Mailing, payload: Payload, options: IntakeOptions) {
    this.#link = link;
    this.#mailing = mailing;
    this.#payload = payload;
    this.#options = options;
    this.#advice =
      mailing.kind === 'email'
        ? `It may be in the queue. Enqueue it again with the key ${quote(mailing.id, 200)}, and it is sent once.`
        : 'Part of the list may be in the queue. Enqueue it again, and nobody gets two copies.';
  }

  /** Stores the content. */
  open(): Promise<Stamp> {
    const { keepMs, retryFailed } = this.#options;
    return this.#link.use(
      this.#mailing,
      async (record) => {
        const stamp = await record.open(this.#payload, keepMs);
        if (retryFailed) await record.setCancelled(false);
        return stamp;
      },
      this.#advice,
    );
  }

  /** Gives how many of them were not in the queue before. */
  add(newcomers: Newcomer[]): Promise<number> {
    const readers = newcomers.map(({ reader }) => reader);
    return this.#link.use(
      this.#mailing,
      async (record, jobs) => {
        const admissions = await record.admit(this.#payload.digest, readers, this.#options);
        if (!admissions) throw record.missing();
        // Also for those who were waiting already, since their jobs may never have been added, or have been removed.
        const wanted = admissions.flatMap(({ round }, i) =>
          round === undefined
            ? []
            : [jobOf({ version: VERSION, ...this.#mailing, ...newcomers[i]! }, round, this.#options.delayMs)],
        );
        if (wanted.length > 0) await jobs.addBulk(wanted);
        return admissions.filter(({ isNew }) => isNew).length;
      },
      this.#advice,
    );
  }
}
