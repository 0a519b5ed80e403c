// The SQLite store for MailQueue.
import type { MailError } from '../../../errors/mail-error.js';
import type { QueueSettings } from '../../options.js';
import {
  type Counts,
  type NewsletterProgress,
  noCounts,
  type QueueItem,
  type QueueOutcome,
  type QueueProgress,
  type QueueStatus,
  STATUSES,
} from '../../outcome.js';
import type { Mailing, Payload } from '../../payloads.js';
import type { AddedEmail, AddOptions, Entry, NewReader, OutcomePage, ProducerStore, Requeued } from '../../store.js';
import { explain } from './errors.js';
import { Outbox } from './outbox.js';
import { Records } from './records.js';
import type { Access } from './transactions.js';

/** The file is opened on first use, and again after that has failed. While idle, it keeps no process alive. */
export class SqliteProducerStore implements ProducerStore {
  readonly #path: string;
  readonly #settings: QueueSettings;
  #outbox: Promise<Outbox> | undefined;

  constructor(path: string, settings: QueueSettings) {
    this.#path = path;
    this.#settings = settings;
  }

  open(mailing: Mailing, payload: Payload, options: AddOptions): Promise<Pick<Payload, 'digest' | 'stamp'>> {
    return this.#use('durable', (records) => records.open(mailing, payload, options), options.advice);
  }

  add(mailing: Mailing, digest: string, readers: NewReader[], options: AddOptions): Promise<number | undefined> {
    return this.#addJobs((records) => records.add(mailing, digest, readers, options), options.advice);
  }

  addEmail(mailing: Mailing, payload: Payload, options: AddOptions): Promise<AddedEmail> {
    const add = (records: Records): AddedEmail => {
      const { digest, stamp } = records.open(mailing, payload, options);
      return { digest, stamp, count: records.add(mailing, payload.digest, [{ reader: '' }], options) };
    };
    return this.#addJobs(add, options.advice);
  }

  look(mailing: Mailing, reader: string): Promise<Entry | undefined> {
    return this.#use('read', (records) => records.look(mailing, reader));
  }

  progress(mailing: Mailing): Promise<QueueProgress | undefined> {
    return this.#use('read', (records) => records.progress(mailing));
  }

  page(mailing: Mailing, cursor?: string, statuses?: readonly QueueStatus[]): Promise<OutcomePage<QueueOutcome>> {
    return this.#use('read', (records) => records.page(mailing, cursor, statuses));
  }

  emails(cursor: string | undefined, statuses: readonly QueueStatus[]): Promise<OutcomePage<QueueItem>> {
    return this.#use('read', (records) => records.emails(cursor, statuses));
  }

  async countEmails(): Promise<Counts> {
    const counts = noCounts();
    for (let cursor: string | undefined; ;) {
      const page = await this.#use('read', (records) => records.countEmails(cursor));
      if (!page) return counts;
      for (const status of STATUSES) counts[status] += page.counts[status];
      cursor = page.cursor;
    }
  }

  newsletters(): Promise<NewsletterProgress[]> {
    return this.#use('read', (records) => records.newsletters());
  }

  setCancelled(mailing: Mailing, isCancelled: boolean): Promise<boolean> {
    return this.#use('durable', (records) => records.setCancelled(mailing, isCancelled));
  }

  requeue(mailing: Mailing, reader: string, status: QueueStatus): Promise<Requeued> {
    return this.#addJobs((records) => records.requeue(mailing, reader, status));
  }

  withdraw(mailing: Mailing, reader: string, error: MailError): Promise<boolean> {
    return this.#use('durable', (records) => records.settle(mailing, reader, { status: 'failed', error }));
  }

  async close(): Promise<void> {
    const opening = this.#outbox;
    this.#outbox = undefined;
    await (await opening?.catch(() => undefined))?.close();
  }

  async #addJobs<T>(work: (records: Records) => T, advice?: string): Promise<T> {
    const result = await this.#use('durable', work, advice);
    (await this.#outbox)?.announceJobs();
    return result;
  }

  async #use<T>(access: Access, work: (records: Records) => T, advice?: string): Promise<T> {
    const { name, timeoutMs } = this.#settings;
    const outbox = await (this.#outbox ??= Outbox.open(this.#path, timeoutMs).catch((error: unknown) => {
      this.#outbox = undefined;
      throw error;
    }));
    try {
      return await outbox.run(access, (db) => work(new Records(db, name)), timeoutMs);
    } catch (error) {
      throw explain(error, this.#path, advice);
    }
  }
}
