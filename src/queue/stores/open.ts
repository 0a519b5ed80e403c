// Picks the store for what a user names as the queue's place. Redis is the only kind so far.
import type { MailError } from '../../errors/mail-error.js';
import type { QueueSettings, WorkerSettings } from '../options.js';
import type { ProducerStore, WorkerStore } from '../store.js';
import { RedisProducerStore } from './redis/producer-store.js';
import type { RedisOptions } from './redis/options.js';
import { RedisServer } from './redis/server.js';
import { RedisWorkerStore } from './redis/worker-store.js';

type StoreTarget = string | RedisOptions;

/** Checks `target` now, and connects on first use. */
export function openProducerStore(target: StoreTarget, settings: QueueSettings): ProducerStore {
  return new RedisProducerStore(new RedisServer(target, settings.timeoutMs), settings.name);
}

/** Checks `target` now, and returns the function that connects. `report` gets the store's later failures and warnings. */
export function workerStoreOpener(
  target: StoreTarget,
  settings: WorkerSettings,
): (report: (error: MailError) => void) => Promise<WorkerStore> {
  const server = new RedisServer(target, settings.timeoutMs);
  return (report) => RedisWorkerStore.open(server, settings, report);
}
