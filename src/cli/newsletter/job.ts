import { dirname, join } from 'node:path';
import type { Newsletter } from '../../newsletter/newsletter.js';
import type { NewsletterFlags } from '../flags/newsletter.js';
import { nameOfFile } from '../input/files.js';
import { type List, openList } from '../input/list.js';
import { usageError } from '../output/exit-codes.js';
import { refuseToOverwrite } from '../output/files.js';
import type { RateLimit } from '../output/progress.js';
import { readNewsletter } from './definition.js';
import { Outcomes, type RowStatus } from './outcomes.js';
import { Report } from './report.js';
import { readSuppression, type Suppress } from './suppression.js';

/** What rehearsing, sending and enqueuing all start from. */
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
