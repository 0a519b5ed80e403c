import { randomUUID } from 'node:crypto';
import { MailError, toMailError } from '../errors/mail-error.js';
import type { EmailInit } from '../message/email-fields.js';
import { Email } from '../message/email.js';
import { Newsletter } from '../newsletter/newsletter.js';
import type { Rows } from '../newsletter/roll.js';
import { enqueueList } from './enqueue-list.js';
import { Intake } from './intake.js';
import {
  type EnqueueNewsletterOptions,
  type EnqueueOptions,
  type QueueOptions,
  readEnqueueNewsletterOptions,
  readEnqueueOptions,
  readId,
  readQueueOptions,
} from './options.js';
import type { QueuedEmail, QueuedNewsletter, QueueOutcome, QueueProgress } from './outcome.js';
import { type Mailing, packEmail, packNewsletter } from './payloads.js';
import { ProducerLink } from './producer-link.js';
import type { RedisOptions } from './redis-options.js';

/**
 * Puts emails and newsletters into Redis for a `QueueWorker` to send, and reads what became of them.
 *
 * @example
 * const queue = new MailQueue('redis://localhost:6379');
 * await queue.enqueue({ from: 'shop@example.com', to: 'ann@example.net', text: 'Thanks!' }, { key: 'receipt-1042' });
 */
export class MailQueue implements AsyncDisposable {
  readonly #link: ProducerLink;
  readonly #keepMs: number;
  readonly #calls = new Set<Promise<unknown>>();
  #isClosed = false;

  /** It connects on first use, and then emits a process warning if Redis's settings may lose the record. */
  constructor(redis: string | RedisOptions, options?: QueueOptions) {
    const settings = readQueueOptions(options);
    this.#link = new ProducerLink(redis, settings);
    this.#keepMs = settings.keepMs;
  }

  /** Resolves when Redis has the email, with its attachments. After a failure, call it again with the same key. */
  enqueue(email: Email | EmailInit, options?: EnqueueOptions): Promise<QueuedEmail> {
    return this.#call(async () => {
      const { key = randomUUID(), ...settings } = readEnqueueOptions(options);
      const payload = await packEmail(email instanceof Email ? email : new Email(email), dueDate(settings));
      const intake = new Intake(this.#link, { kind: 'email', id: key }, payload, { ...settings, keepMs: this.#keepMs });
      const { messageId } = await intake.open();
      return { key, messageId: messageId!, isNew: (await intake.add([{ reader: '' }])) === 1 };
    });
  }

  /**
   * Stores the newsletter once, and a job for each good row. The same call again adds only those who are missing.
   *
   * @example
   * const { queued } = await queue.enqueueNewsletter(march, readRecipients('readers.csv'));
   */
  enqueueNewsletter(newsletter: Newsletter, rows: Rows, options?: EnqueueNewsletterOptions): Promise<QueuedNewsletter> {
    return this.#call(async () => {
      const settings = readEnqueueNewsletterOptions(options);
      const definition = Newsletter.definitionOf(newsletter);
      const payload = await packNewsletter(definition, dueDate(settings));
      const intake = new Intake(this.#link, newsletterOf(definition.id), payload, {
        ...settings,
        keepMs: this.#keepMs,
      });
      return enqueueList(intake, definition, rows, settings);
    });
  }

  /** Where an email stands, or `undefined` if its key is unknown or has expired. */
  outcomeOf(key: string): Promise<QueueOutcome | undefined> {
    return this.#call(async () => {
      const email: Mailing = { kind: 'email', id: readId(key, "an email's key") };
      return (await this.#link.use(email, (record) => record.look('')))?.outcome;
    });
  }

  /** A newsletter's counts, or `undefined` if its id is unknown or has expired. */
  progress(newsletterId: string): Promise<QueueProgress | undefined> {
    return this.#call(() => this.#link.use(newsletterOf(newsletterId), (record) => record.progress()));
  }

  /** Where each reader of a newsletter stands, in no particular order. Throws if the id is unknown. */
  async *outcomes(newsletterId: string): AsyncIterable<QueueOutcome> {
    let cursor = '0';
    do {
      const page = await this.#call(() =>
        this.#link.use(newsletterOf(newsletterId), async (record) => {
          const found = await record.page(cursor);
          if (!(await record.progress())) throw record.missing();
          return found;
        }),
      );
      yield* page.outcomes;
      cursor = page.cursor;
    } while (cursor !== '0');
  }

  /** Has workers fail the readers whom they have not started on. Enqueueing it with `retryFailed` takes it up again. */
  cancelNewsletter(newsletterId: string): Promise<void> {
    return this.#call(() =>
      this.#link.use(newsletterOf(newsletterId), async (record) => {
        if (!(await record.setCancelled(true))) throw record.missing();
      }),
    );
  }

  /** Waits for the calls that are under way, and disconnects. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.allSettled(this.#calls);
    await this.#link.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #call<T>(work: () => Promise<T>): Promise<T> {
    if (this.#isClosed) throw new MailError('CLOSED', 'The MailQueue has been closed. Make a new one.');
    const call = work();
    this.#calls.add(call);
    try {
      return await call;
    } catch (error) {
      throw toMailError(error, 'INVALID_INPUT', 'Cannot enqueue it');
    } finally {
      this.#calls.delete(call);
    }
  }
}

function newsletterOf(id: unknown): Mailing {
  return { kind: 'newsletter', id: readId(id, "a newsletter's id") };
}

function dueDate({ delayMs = 0 }: EnqueueOptions): Date {
  return new Date(Date.now() + delayMs);
}
