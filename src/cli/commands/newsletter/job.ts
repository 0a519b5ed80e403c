import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Address } from '../../../address/address.js';
import { quote } from '../../../errors/wording.js';
import { splitListId } from '../../../message/header-values.js';
import type { Definition } from '../../../newsletter/definition.js';
import { Newsletter } from '../../../newsletter/newsletter.js';
import { suppressorOf } from '../../../newsletter/run.js';
import type { RateLimit } from '../../../relay/request.js';
import { SuppressionList } from '../../../suppression/suppression-list.js';
import { type CommonFlags, usageError } from '../../command.js';
import { nameOfFile, refuseToOverwrite } from '../../files.js';
import { type List, type ListFlags, openList } from '../../flags/list.js';
import type { QueueFlags } from '../../flags/queue.js';
import type { ServerFlags } from '../../flags/server.js';
import { watchSuppression } from '../../flags/suppression.js';
import { note } from '../../terminal.js';
import { type NewsletterContentFlags, readNewsletter } from './content.js';
import { Outcomes, Report, type RowStatus } from './outcomes.js';

export interface NewsletterFlags extends CommonFlags, ServerFlags, NewsletterContentFlags, ListFlags, QueueFlags {
  suppress?: string[];
  suppressionList?: string;
  ignoreConsent?: boolean;
  check: boolean;
  yes?: boolean;
  limit?: number;
  resendTo?: string[];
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
  definition: Definition;
  list: List;
  consent: false | undefined;
  /** It asks the files of `--suppress` and the suppression list, as they are now. */
  suppress: (address: Address) => Promise<boolean>;
  suppressionList: SuppressionList | undefined;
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
  const definition = Newsletter.definitionOf(newsletter);
  const { listId } = definition.common;
  const isInFiles = flags.suppress && (await watchSuppression(flags.suppress, listId && splitListId(listId).id));
  const suppressionList = await openSuppressionList(flags);
  if (suppressionList && definition.unsubscribe && listId === undefined) warnOfSingleLists(suppressionList);
  const isInList = suppressorOf(definition, suppressionList);
  const suppress = async (address: Address): Promise<boolean> =>
    Boolean((isInFiles && (await isInFiles(address))) || (isInList && (await isInList(address))));
  const consent = flags.ignoreConsent ? false : undefined;
  return { flags, newsletter, definition, list, consent, suppress, suppressionList, journal, inputs };
}

export function isDryRun({ dryRun, preview, testTo }: NewsletterFlags): boolean {
  return (dryRun ?? preview ?? testTo) !== undefined;
}

async function openSuppressionList(flags: NewsletterFlags): Promise<SuppressionList | undefined> {
  const path = flags.suppressionList;
  if (path === undefined) return undefined;
  if (existsSync(path)) return SuppressionList.open(path);
  // A misspelt path must not pass for an empty list unnoticed.
  note(`Warning: the suppression list ${nameOfFile(path)} does not exist yet, so it skips nobody.`, 'yellow');
  return isDryRun(flags) ? undefined : SuppressionList.open(path);
}

/** Forgetting `--list-id` would otherwise mail, without a word, everybody who has left by a link. */
function warnOfSingleLists(list: SuppressionList): void {
  const ids = SuppressionList.listIdsOf(list).slice(0, 5);
  if (ids.length === 0) return;
  const problem = `the suppression list has readers who left ${ids.map((id) => quote(id)).join(' or ')}, and they are not skipped.`;
  note(`Warning: ${problem} If this issue belongs to such a list, name it with --list-id.`, 'yellow');
}

export function trackOutcomes({ flags, list }: Job, statuses: RowStatus[], rateLimit?: RateLimit): Outcomes {
  const report = flags.report === undefined ? undefined : new Report(flags.report);
  return new Outcomes(list.count, statuses, report, rateLimit);
}

function filesNamedBy(flags: NewsletterFlags): string[] {
  const { attach = [], inline = [], suppress = [], ca, clientCert, clientKey, dkimKey } = flags;
  const byName = Object.entries(flags).flatMap(([name, value]) => (name.endsWith('File') ? [String(value)] : []));
  const withoutCid = inline.map((value) => value.slice(value.indexOf('=') + 1));
  const all = [
    ...byName,
    ...attach,
    ...inline,
    ...withoutCid,
    ...suppress,
    flags.suppressionList,
    flags.layout,
    ca,
    clientCert,
    clientKey,
    dkimKey,
  ];
  return all.filter((path) => path !== undefined);
}
