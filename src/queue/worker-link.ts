import { setTimeout as sleep } from 'node:timers/promises';
import type { Redis } from 'ioredis';
import type { MailError } from '../errors/mail-error.js';
import { abortError, onAbort, unlessAborted } from '../waiting/abort.js';
import { MailingRecord } from './mailing-record.js';
import type { WorkerSettings } from './options.js';
import type { Mailing } from './payloads.js';
import type { RedisServer } from './redis-server.js';

const REPEAT_AFTER_MS = 500;

/** A worker's connection for claims and outcomes. It comes back by itself, so a command may be answered very late. */
export class WorkerLink {
  readonly client: Redis;
  readonly #server: RedisServer;
  readonly #settings: WorkerSettings;
  readonly #report: (error: MailError) => void;
  readonly #cut = new AbortController();
  #owed = 0;

  constructor(client: Redis, server: RedisServer, settings: WorkerSettings, report: (error: MailError) => void) {
    this.client = client;
    this.#server = server;
    this.#settings = settings;
    this.#report = report;
  }

  get isUp(): boolean {
    return this.client.status === 'ready';
  }

  get owesWrites(): boolean {
    return this.#owed > 0;
  }

  recordOf(mailing: Mailing): MailingRecord {
    return new MailingRecord(this.client, this.#settings.name, mailing);
  }

  /** Gives up after `timeoutMs`, or on `stop`. The command may still run later. */
  ask<T>(command: Promise<T>, stop?: AbortSignal): Promise<T> {
    const { timeoutMs } = this.#settings;
    return new Promise((resolve, reject) => {
      const fail = (error: unknown): void => {
        clearTimeout(timer);
        reject(this.#server.explain(error, 'Nothing is sent until it is back.'));
      };
      const timer = setTimeout(() => fail(`timed out after ${timeoutMs} ms`), timeoutMs);
      const stopWatching = onAbort(stop, fail);
      void command.then(resolve, fail).finally(() => {
        clearTimeout(timer);
        stopWatching();
      });
    });
  }

  /** Repeats a command until Redis takes it, which it does not while it is full or busy. Only `cut` ends that. */
  async insist<T>(command: () => Promise<T>): Promise<T> {
    const { signal } = this.#cut;
    this.#owed++;
    while (!signal.aborted) {
      try {
        const reply = await unlessAborted(command(), signal);
        this.#owed--;
        return reply;
      } catch (error) {
        if (signal.aborted) break;
        this.#report(this.#server.explain(error, 'An outcome waits to be recorded.'));
        await sleep(REPEAT_AFTER_MS);
      }
    }
    throw abortError(signal);
  }

  cut(): void {
    this.#cut.abort();
    this.client.disconnect();
  }
}
