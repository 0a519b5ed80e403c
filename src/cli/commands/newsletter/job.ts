import { dirname, join } from 'node:path';
import type { NewsletterInit } from '../../../newsletter/definition.js';
import { Newsletter } from '../../../newsletter/newsletter.js';
import type { RateLimit } from '../../../relay/request.js';
import { type CommonFlags, usageError } from '../../command.js';
import { nameOfFile, refuseToOverwrite } from '../../files.js';
import { type ContentFlags, readContent } from '../../flags/content.js';
import { type List, type ListFlags, openList } from '../../flags/list.js';
import type { QueueFlags } from '../../flags/queue.js';
import type { ServerFlags } from '../../flags/server.js';
import { readSuppression, type Suppress } from '../../flags/suppression.js';
import { fromEnvironment, readSecretFile } from '../../secrets.js';
import { Outcomes, Report, type RowStatus } from './outcomes.js';

export interface NewsletterFlags extends CommonFlags, ServerFlags, ContentFlags, ListFlags, QueueFlags {
  id?: string;
  unsubscribe: boolean;
  unsubscribeUrl?: string;
  unsubscribeMailto?: string;
  unsubscribeSecretFile?: string;
  oneClick: boolean;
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

async function readNewsletter(flags: NewsletterFlags): Promise<Newsletter> {
  const { id, from, subject, html, htmlFile, text, textFile, unsubscribe, unsubscribeUrl } = flags;
  const missing = [
    id === undefined && '--id, which names this issue, such as 2026-03',
    from === undefined && '--from',
    subject === undefined && '--subject',
    (html ?? htmlFile ?? text ?? textFile) === undefined && '--html-file or --text-file',
    unsubscribe && unsubscribeUrl === undefined && '--unsubscribe-url, or --no-unsubscribe if nobody can opt out',
  ].filter(Boolean);
  if (missing.length > 0) throw usageError(['A newsletter also needs:', ...missing].join('\n  '));
  const content = await readContent(flags);
  if (!(content.html ?? '').trim() && !(content.text ?? '').trim()) throw usageError('The template is empty.');
  return new Newsletter({
    ...content,
    id,
    unsubscribe: unsubscribe && (await readUnsubscribe(flags)),
  } as NewsletterInit);
}

async function readUnsubscribe(flags: NewsletterFlags): Promise<NewsletterInit['unsubscribe']> {
  const { unsubscribeUrl: url = '', unsubscribeMailto: mailto, unsubscribeSecretFile: file } = flags;
  // The variable may be set for the sake of another list.
  const inEnvironment = /\{\{-?\s*token\b/.test(url) ? fromEnvironment('UNSUBSCRIBE_SECRET') : undefined;
  const secret = file === undefined ? inEnvironment : await readSecretFile(file, '--unsubscribe-secret-file');
  return { url, mailto, secret, oneClick: flags.oneClick ? undefined : false };
}
