import type { NewsletterFlags } from '../flags/newsletter.js';
import { deliver } from '../newsletter/delivery.js';
import { readJob } from '../newsletter/job.js';
import { rehearse } from '../newsletter/rehearsal.js';
import { usageError } from '../output/exit-codes.js';

export async function run(flags: NewsletterFlags, [listPath]: string[]): Promise<number> {
  // Whoever gives one of these does not expect the list to be sent here and now.
  if (flags.samples !== undefined && flags.preview === undefined)
    throw usageError('--samples goes with --preview DIR.');
  if (!flags.queue && (flags.redis ?? flags.redisFile ?? flags.queueName ?? flags.delay ?? flags.wait) !== undefined)
    throw usageError('--redis, --redis-file, --queue-name, --delay and --wait go with --queue.');
  const job = await readJob(flags, listPath!);
  if ((flags.dryRun ?? flags.preview ?? flags.testTo) !== undefined) return rehearse(job);
  return flags.queue ? (await import('../newsletter/enqueuing.js')).enqueue(job) : deliver(job);
}
