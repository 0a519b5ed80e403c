import { dirname, join } from 'node:path';
import type { Newsletter } from '../../../newsletter/newsletter.js';
import type { RateLimit } from '../../../relay/request.js';
import { type CommonFlags, usageError } from '../../command.js';
import { nameOfFile, refuseToOverwrite } from '../../files.js';
import { type List, type ListFlags, openList } from '../../flags/list.js';
import type { QueueFlags } from '../../flags/queue.js';
import type { ServerFlags } from '../../flags/server.js';
import { readSuppression, type Suppress } from '../../flags/suppression.js';
import { type NewsletterContentFlags, readNewsletter } from './content.js';
import { Outcomes, Report, type RowStatus } from './outcomes.js';

export interface NewsletterFlags extends CommonFlags, ServerFlags, NewsletterContentFlags, ListFlags, QueueFlags {
  suppress?: string[];
  dryRun?: boolean;
  preview?: string;
  samples?: number;
  testTo?: string[];
  journal?: string | false;
  durable?: boolean;
  retryFailed?: boolean;
  resendInDoubt?: boolean;
  report?: string;
  queue?: boolean;
  wait?: boolean;
  delay?: number;
}

/** What a dry run, sending and enqueuing all start from. */
export interface Job {
  flags: NewsletterFlags;
  newsletter: Newsletter;
  list: List;
  suppress: Suppress;
  journal: string | false;
  /** Every file that no output may replace. */
  inputs: string[];
}

export async function readJob(flags: NewsletterFlags, listPath: string): Promise<Job> {
  // Beside the list, so that resuming depends neither on the working folder nor on the list's name.
  const usualJournal = join(/^\/(dev|proc)\//.test(listPath) ? '.' : dirname(listPath), 'postwire.journal');
  const journal = flags.journal ?? usualJournal;
  const inputs = [listPath, journal || usualJournal, ...filesNamedBy(flags)].map((path) =>
    path === '-' ? '/dev/stdin' : path,
  );
  if (flags.report !== undefined) refuseToOverwrite('--report', flags.report, inputs);
  const newsletter = await readNewsletter(flags);
  const list = await openList(listPath, flags);
  if (list.count === 0) throw usageError(`There are no rows in ${nameOfFile(listPath)}.`);
  return { flags, newsletter, list, suppress: await readSuppression(flags.suppress), journal, inputs };
}

export function trackOutcomes({ flags, list }: Job, statuses: RowStatus[], rateLimit?: RateLimit): Outcomes {
  const report = flags.report === undefined ? undefined : new Report(flags.report);
  return new Outcomes(list.count, statuses, report, rateLimit);
}

function filesNamedBy(flags: NewsletterFlags): string[] {
  const { attach = [], inline = [], suppress = [], ca, clientCert, clientKey, dkimKey } = flags;
  const byName = Object.entries(flags).flatMap(([name, value]) => (name.endsWith('File') ? [String(value)] : []));
  const withoutCid = inline.map((value) => value.slice(value.indexOf('=') + 1));
  const all = [...byName, ...attach, ...inline, ...withoutCid, ...suppress, ca, clientCert, clientKey, dkimKey];
  return all.filter((path) => path !== undefined);
}
