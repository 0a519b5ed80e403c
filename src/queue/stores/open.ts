// Picks the store for what a user names as the queue's place: a SQLite file or a Redis.
import { MailError } from '../../errors/mail-error.js';
import type { QueueSettings, WorkerSettings } from '../options.js';
import type { ProducerStore, WorkerStore } from '../store.js';
import type { RedisOptions } from './redis/options.js';
import { RedisProducerStore } from './redis/producer-store.js';
import { RedisServer } from './redis/server.js';
import { RedisWorkerStore } from './redis/worker-store.js';
import { isSqliteUrl, readSqlitePath } from './sqlite/path.js';
import { SqliteProducerStore } from './sqlite/producer-store.js';
import { SqliteWorkerStore } from './sqlite/worker-store.js';

type StoreTarget = string | RedisOptions;

/** Checks `target` now, and connects on first use. */
export function openProducerStore(target: StoreTarget, settings: QueueSettings): ProducerStore {
  if (isSqliteUrl(target)) return new SqliteProducerStore(readSqlitePath(target), settings);
  return new RedisProducerStore(redisAt(target, settings.timeoutMs), settings.name);
}

/** Checks `target` now, and returns the function that connects. `report` gets the store's later failures and warnings. */
export function workerStoreOpener(
  target: StoreTarget,
  settings: WorkerSettings,
): (report: (error: MailError) => void) => Promise<WorkerStore> {
  if (isSqliteUrl(target)) {
    const path = readSqlitePath(target);
    return (report) => SqliteWorkerStore.open(path, settings, report);
  }
  const server = redisAt(target, settings.timeoutMs);
  return (report) => RedisWorkerStore.open(server, settings, report);
}

/** The target stays out of the error, since it may hold a password. */
function redisAt(target: unknown, timeoutMs: number): RedisServer {
  const isMeantForRedis = typeof target === 'string' ? /rediss?:/i.test(target) : Boolean(target);
  if (isMeantForRedis) return new RedisServer(target, timeoutMs);
  const message = 'must look like sqlite:outbox.db for a file, or like redis://localhost:6379 for Redis';
  throw new MailError('INVALID_OPTIONS', `The URL of the queue ${message}.`, { issues: [{ field: 'url', message }] });
}
