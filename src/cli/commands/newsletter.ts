import type { NewsletterFlags } from '../flags/newsletter.js';
import { deliver } from '../newsletter/delivery.js';
import { readJob } from '../newsletter/job.js';
import { rehearse } from '../newsletter/rehearsal.js';
import { usageError } from '../output/exit-codes.js';

export async function run(flags: NewsletterFlags, [listPath]: string[]): Promise<number> {
  // Whoever gives it expects a rehearsal, and must not get the real thing.
  if (flags.samples !== undefined && flags.preview === undefined)
    throw usageError('--samples goes with --preview DIR.');
  const job = await readJob(flags, listPath!);
  const isRehearsal = (flags.dryRun ?? flags.preview ?? flags.testTo) !== undefined;
  return isRehearsal ? rehearse(job) : deliver(job);
}
