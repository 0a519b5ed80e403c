export { MailQueue } from './mail-queue.js';
export type {
  EnqueueNewsletterOptions,
  EnqueueOptions,
  QueueListOptions,
  QueueOptions,
  QueueRetryOptions,
  QueueSelection,
  QueueWorkerOptions,
} from './options.js';
export type {
  QueueCancelled,
  QueuedEmail,
  QueuedNewsletter,
  QueueItem,
  QueueOutcome,
  QueueProgress,
  QueueRetried,
  QueueStatus,
  QueueSummary,
} from './outcome.js';
export { QueueWorker } from './queue-worker.js';
export type { RedisOptions } from './stores/redis/options.js';
