export { MailQueue } from './mail-queue.js';
export type { EnqueueNewsletterOptions, EnqueueOptions, QueueOptions, QueueWorkerOptions } from './options.js';
export type { QueuedEmail, QueuedNewsletter, QueueOutcome, QueueProgress, QueueStatus } from './outcome.js';
export { QueueWorker } from './queue-worker.js';
export type { RedisOptions } from './stores/redis/options.js';
