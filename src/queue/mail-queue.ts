// The queue is a durable outbox: MailQueue puts emails and newsletters into a store, and any number of QueueWorkers
// send them. This file is the producer's side. job-runner.ts runs one job, retry-policy.ts decides what follows a
// failure, operations.ts lists, retries and cancels, payloads.ts has the stored formats, and store.ts says what the
// SQLite and Redis stores under stores/ must do.
import { randomUUID } from 'node:crypto';
import { abortError, unlessAborted } from '../async/abort.js';
import { nextTurn } from '../async/next-turn.js';
import { MailError, toMailError } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import type { EmailInit } from '../message/email-fields.js';
import { Email } from '../message/email.js';
import type { Definition } from '../newsletter/definition.js';
import { Newsletter } from '../newsletter/newsletter.js';
import { atLineOf, type Reader } from '../newsletter/personalize.js';
import { checkRows, type Rows } from '../newsletter/recipient-filter.js';
import type { Outcome } from '../newsletter/summary.js';
import { withOneVersion } from '../recipient-list/read-recipients.js';
import * as operations from './operations.js';
import {
  type EnqueueNewsletterOptions,
  type EnqueueOptions,
  type QueueListOptions,
  type QueueOptions,
  type QueueRetryOptions,
  type QueueSelection,
  readCancelOptions,
  readEnqueueNewsletterOptions,
  readEnqueueOptions,
  readId,
  readListOptions,
  readQueueOptions,
  readRetryOptions,
} from './options.js';
import type {
  QueueCancelled,
  QueuedEmail,
  QueuedNewsletter,
  QueueItem,
  QueueOutcome,
  QueueProgress,
  QueueRetried,
  QueueSummary,
} from './outcome.js';
import { type Mailing, packEmail, packNewsletter, packRow, type Payload, type Stamp } from './payloads.js';
import { type AddOptions, missingRecord, type NewReader, type ProducerStore } from './store.js';
import { openProducerStore } from './stores/open.js';
import type { RedisOptions } from './stores/redis/options.js';

/**
 * Puts emails and newsletters into a SQLite file or Redis for a `QueueWorker` to send, and reads what became of them.
 *
 * @example
 * const queue = new MailQueue('sqlite:outbox.db');
 * await queue.enqueue({ from: 'shop@example.com', to: 'ann@example.net', text: 'Thanks!' }, { key: 'receipt-1042' });
 */
export class MailQueue implements AsyncDisposable {
  readonly #store: ProducerStore;
  readonly #keepMs: number;
  readonly #calls = new Set<Promise<unknown>>();
  #isClosed = false;

  /**
   * `store` is `sqlite:PATH`, or says where Redis is. It is opened on first use, which makes the file if there is none,
   * or emits a process warning if Redis's settings may lose the record.
   */
  constructor(store: string | RedisOptions, options?: QueueOptions) {
    const settings = readQueueOptions(options);
    this.#store = openProducerStore(store, settings);
    this.#keepMs = settings.keepMs;
  }

  /** Resolves when the store has the email, with its attachments. After a failure, call it again with the same key. */
  enqueue(email: Email | EmailInit, options?: EnqueueOptions): Promise<QueuedEmail> {
    return this.#call(async () => {
      const { key = randomUUID(), ...settings } = readEnqueueOptions(options);
      const payload = await packEmail(email instanceof Email ? email : new Email(email), dueDate(settings));
      const enqueuing = new Enqueuing(this.#store, { kind: 'email', id: key }, payload, {
        ...settings,
        keepMs: this.#keepMs,
      });
      const { stamp, isNew } = await enqueuing.addEmail();
      return { key, messageId: stamp.messageId!, isNew };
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
      const enqueuing = new Enqueuing(this.#store, newsletterOf(definition.id), payload, {
        ...settings,
        keepMs: this.#keepMs,
      });
      return withOneVersion(rows, 'send', (sameRows) => enqueueList(enqueuing, definition, sameRows, settings));
    });
  }

  /** Where an email stands, or `undefined` if its key is unknown or has expired. */
  outcomeOf(key: string): Promise<QueueOutcome | undefined> {
    return this.#call(async () => {
      const email: Mailing = { kind: 'email', id: readId(key, "an email's key") };
      return (await this.#store.look(email, ''))?.outcome;
    });
  }

  /** A newsletter's counts, or `undefined` if its id is unknown or has expired. */
  progress(newsletterId: string): Promise<QueueProgress | undefined> {
    return this.#call(() => this.#store.progress(newsletterOf(newsletterId)));
  }

  /** Yields where each reader of a newsletter stands, in no particular order. Throws if the id is unknown. */
  async *outcomes(newsletterId: string): AsyncIterable<QueueOutcome> {
    let cursor: string | undefined;
    do {
      const page = await this.#call(async () => {
        const mailing = newsletterOf(newsletterId);
        const found = await this.#store.page(mailing, cursor);
        if (!(await this.#store.progress(mailing))) throw missingRecord(mailing);
        return found;
      });
      yield* page.outcomes;
      cursor = page.cursor;
    } while (cursor !== undefined);
  }

  /** Has workers fail the readers whom they have not started on. Enqueueing it with `retryFailed` takes it up again. */
  cancelNewsletter(newsletterId: string): Promise<void> {
    return this.#call(async () => {
      const mailing = newsletterOf(newsletterId);
      if (!(await this.#store.setCancelled(mailing, true))) throw missingRecord(mailing);
    });
  }

  /** The counts of all emails together, and of each newsletter. */
  status(): Promise<QueueSummary> {
    return this.#call(() => operations.summarize(this.#store));
  }

  /**
   * Yields the emails, and then the readers of each newsletter. Throws if an `id` is given and unknown.
   *
   * @example
   * for await (const { id, address, error } of queue.list({ status: 'failed' })) console.log(id, address, error?.message);
   */
  async *list(options?: QueueListOptions): AsyncIterable<QueueItem> {
    const { statuses, ...selection } = readListOptions(options);
    const pages = operations.list(this.#store, selection, statuses);
    for (let page; !(page = await this.#call(() => pages.next())).done;) yield* page.value;
  }

  /**
   * Queues again what has failed, and makes what is deferred due now: in the whole queue, or for one key or id.
   * What is in doubt needs `resendInDoubt`, and what was cancelled needs its id.
   *
   * @example
   * const { retried } = await queue.retry('receipt-1042');
   */
  retry(what?: string | QueueRetryOptions): Promise<QueueRetried> {
    return this.#call(() => {
      const { resendInDoubt, ...selection } = readRetryOptions(what);
      return operations.retry(this.#store, selection, resendInDoubt);
    });
  }

  /**
   * Fails an email, a newsletter or one of its readers at once, as far as no worker has claimed it. `retry` undoes it.
   *
   * @example
   * const { cancelled } = await queue.cancel('reminder-1042');
   */
  cancel(what: string | (QueueSelection & { id: string })): Promise<QueueCancelled> {
    return this.#call(() => operations.cancel(this.#store, readCancelOptions(what)));
  }

  /** Waits for the calls that are under way, and disconnects. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.allSettled(this.#calls);
    await this.#store.close();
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

/** The two steps of one call that enqueues a mailing: store its content, and add its readers. */
class Enqueuing {
  readonly #store: ProducerStore;
  readonly #mailing: Mailing;
  readonly #payload: Payload;
  readonly #options: AddOptions;

  constructor(store: ProducerStore, mailing: Mailing, payload: Payload, options: Omit<AddOptions, 'advice'>) {
    const advice =
      mailing.kind === 'email'
        ? `It may be in the queue. Enqueue it again with the key ${quote(mailing.id, 200)}, and it is sent once.`
        : 'Part of the list may be in the queue. Enqueue it again, and nobody gets two copies.';
    this.#store = store;
    this.#mailing = mailing;
    this.#payload = payload;
    this.#options = { ...options, advice };
  }

  /** Resolves to the stamp that the first call with this content chose. */
  async addEmail(): Promise<{ stamp: Stamp; isNew: boolean }> {
    const { digest, stamp, count } = await this.#store.addEmail(this.#mailing, this.#payload, this.#options);
    this.#checkDigest(digest);
    if (count === undefined) throw missingRecord(this.#mailing);
    return { stamp, isNew: count === 1 };
  }

  /** Stores a newsletter's content. */
  async open(): Promise<void> {
    this.#checkDigest((await this.#store.open(this.#mailing, this.#payload, this.#options)).digest);
  }

  #checkDigest(digest: string): void {
    if (digest === this.#payload.digest) return;
    const { kind, id } = this.#mailing;
    const name = kind === 'email' ? 'key' : 'id';
    const message = `The queue already has a different ${kind} with the ${name} ${quote(id)}.`;
    throw new MailError('INVALID_INPUT', `${message} Give this one another ${name}, or enqueue the same content.`);
  }

  /** Resolves to how many of them were not in the queue before. */
  async add(readers: NewReader[]): Promise<number> {
    const count = await this.#store.add(this.#mailing, this.#payload.digest, readers, this.#options);
    if (count === undefined) throw missingRecord(this.#mailing);
    return count;
  }
}

const BATCH_ROWS = 500;
const BATCH_CHARACTERS = 4_000_000;

/** Renders every row here, so that a fault of the list reaches the caller and not a worker's log. */
async function enqueueList(
  enqueuing: Enqueuing,
  definition: Definition,
  rows: Rows,
  { signal, onSkipped, consent }: EnqueueNewsletterOptions,
): Promise<QueuedNewsletter> {
  const counts = { queued: 0, alreadyQueued: 0, failed: 0, duplicate: 0, suppressed: 0 };
  const batch: NewReader[] = [];
  let [rowCount, characters, isOpen] = [0, 0, false];
  const flush = async (): Promise<void> => {
    if (batch.length === 0) return nextTurn();
    // The mailing is stored only now, so that a template with a misspelt field does not take the id.
    if (!isOpen) await enqueuing.open();
    const size = batch.length;
    const queued = await enqueuing.add(batch.splice(0));
    counts.queued += queued;
    counts.alreadyQueued += size - queued;
    [characters, isOpen] = [0, true];
  };

  const entries = checkRows(definition, rows, { consent, signal });
  try {
    for (let next; !(next = await unlessAborted(entries.next(), signal)).done;) {
      const entry = 'status' in next.value ? next.value : toNewReader(next.value);
      if ('status' in entry) {
        counts[entry.status === 'duplicate' || entry.status === 'suppressed' ? entry.status : 'failed']++;
        await report(onSkipped, entry);
      } else {
        batch.push(entry);
        characters += entry.row!.length;
      }
      if (++rowCount % BATCH_ROWS === 0 || characters > BATCH_CHARACTERS) await flush();
    }
  } finally {
    // This is not awaited, since the source may be stuck in a read.
    entries.return(undefined).catch(() => {});
  }
  if (signal?.aborted) throw abortError(signal);
  await flush();
  if (!isOpen) await enqueuing.open();
  return counts;
}

function toNewReader({ row, address }: Reader): NewReader | Outcome {
  try {
    // Unlike a template's fields, these two may be getters of a class, which a copy would lose.
    const email = typeof row.email === 'string' ? row.email : address;
    return { reader: address.key, row: packRow({ ...row, email, name: row.name }) };
  } catch (error) {
    return { row, status: 'failed', error: atLineOf(row, error as MailError) };
  }
}

async function report(onSkipped: EnqueueNewsletterOptions['onSkipped'], outcome: Outcome): Promise<void> {
  try {
    await onSkipped?.(outcome);
  } catch (error) {
    throw toMailError(error, 'INVALID_INPUT', 'onSkipped failed');
  }
}
