// Sends the list from this process, against a journal.
import { resolve } from 'node:path';
import type { Address } from '../../../address/address.js';
import { MailError } from '../../../errors/mail-error.js';
import { Mailer } from '../../../mailer/mailer.js';
import { type Entry, scanJournal } from '../../../newsletter/journal/format.js';
import { Run } from '../../../newsletter/run.js';
import { readSendOptions } from '../../../newsletter/send-options.js';
import { emptySummary, type Outcome, type Status } from '../../../newsletter/summary.js';
import type { RateLimit } from '../../../relay/request.js';
import { usageError } from '../../command.js';
import { readAddresses } from '../../flags/content.js';
import { readMailerOptions, reportServerHealth } from '../../flags/server.js';
import { catchInterrupts, counted, note, STOPPING } from '../../terminal.js';
import { checkFirst } from './check.js';
import { confirmRepeat } from './history.js';
import { type Job, trackOutcomes } from './job.js';

/** What the journal says before the run. */
interface JournalFacts {
  isNew: boolean;
  /** How many messages of this issue it has seen go out. */
  sendCount: number;
  /** The last state of each reader of `--resend-to`. */
  states: Map<string, Entry['state']>;
  /** For each rate limit, how many messages of any issue still count against it. */
  recentCounts: number[];
}

export async function deliver(job: Job): Promise<number> {
  const { flags, definition, list, suppress, suppressionList, journal } = job;
  const resendTo = readAddresses('--resend-to', flags.resendTo);
  const mailerOptions = await readMailerOptions(flags);
  const mailer = new Mailer(mailerOptions);
  reportServerHealth(mailer);
  const sender = Mailer.bulkSenderOf(mailer);
  const findings = await checkFirst(job, mailerOptions.dkim !== undefined);
  const facts = await readJournalFacts(job, resendTo ?? [], sender.rateLimits);
  if (resendTo) checkResendTo(resendTo, facts);
  if (journal !== false) describeJournal(job, facts, sender.rateLimits);
  const record = journal === false ? { kind: 'none' as const } : { kind: 'journal' as const, name: resolve(journal) };
  const history = await confirmRepeat(job, record, facts.sendCount > 0);

  const outcomes = trackOutcomes(job, Object.keys(emptySummary()) as Status[], sender.rateLimit);
  const { stop: signal, force } = catchInterrupts(STOPPING);
  const disconnect = (): Promise<void> => mailer.disconnect({ signal: force }).catch(() => {});
  force.addEventListener('abort', () => void disconnect());
  const onOutcome = (outcome: Outcome): void => {
    if (outcome.status === 'sent' || outcome.status === 'inDoubt') history.noteSent();
    outcomes.add(outcome);
  };
  let addedCount = 0;
  const onUnknownUser = async (address: Address): Promise<void> => {
    // A dead address is dead on every list.
    await suppressionList!.add(address, { reason: 'no-such-user' });
    addedCount++;
  };

  let stop: MailError | undefined;
  try {
    const { durable, retryFailed, resendInDoubt, limit } = flags;
    await new Run(definition, sender, {
      ...readSendOptions({ journal, durable, retryFailed, resendInDoubt, limit, suppress, signal, onOutcome }),
      consent: job.consent,
      resendTo: resendTo && new Set(resendTo.map(({ key }) => key)),
      onUnknownUser: suppressionList && onUnknownUser,
    }).send(list.rows);
  } catch (error) {
    if (!(error instanceof MailError) || !error.summary) throw error;
    stop = error;
  } finally {
    await disconnect();
    outcomes.end();
  }

  const aboutJournal = { journal: journal || null, journalIsNew: journal === false ? undefined : facts.isNew };
  const added = suppressionList && addedCount;
  const result = { ...aboutJournal, findings, warnings: history.warnings, addedToSuppressionList: added };
  const code = outcomes.conclude(flags.json, result, stop);
  if (flags.json) return code;
  if (added) note(`Added ${counted(added, 'unknown user')} to ${flags.suppressionList}.`);
  if (journal === false) return code;
  const { sent, alreadySent } = outcomes.counts;
  if (stop ? sent || alreadySent : outcomes.remaining > 0) note(`The same command resumes from ${journal}.`);
  else if (!sent && alreadySent && !resendTo)
    note(`${journal} shows that this issue has gone out. A new one needs a new --id.`);
  return code;
}

async function readJournalFacts(
  { journal, definition }: Job,
  resendTo: Address[],
  rateLimits: readonly RateLimit[],
): Promise<JournalFacts> {
  const facts: JournalFacts = { isNew: true, sendCount: 0, states: new Map(), recentCounts: rateLimits.map(() => 0) };
  const [keys, now] = [new Set(resendTo.map(({ key }) => key)), Date.now()];
  const unanswered = new Set<string>();
  if (journal === false) return facts;
  await scanJournal(journal, ({ id, to, state, at }) => {
    facts.isNew = false;
    if (id === definition.id && keys.has(to)) facts.states.set(to, state);
    // A message that the server refused at its end has not gone out.
    if (id === definition.id && state !== 'sending' && unanswered.delete(to) && state === 'deferred') facts.sendCount--;
    if (state !== 'sending') return;
    if (id === definition.id) {
      facts.sendCount++;
      unanswered.add(to);
    }
    for (const [index, { perMs }] of rateLimits.entries())
      if (Date.parse(String(at)) > now - perMs) facts.recentCounts[index]!++;
  });
  return facts;
}

/** A misspelt address is an error. One that has since been sent is not, so that the same command can be repeated. */
function checkResendTo(addresses: Address[], { states }: JournalFacts): void {
  for (const { key, address } of addresses) {
    const state = states.get(key);
    if (!state) throw usageError(`--resend-to names ${address}, of whom the journal has no record for this --id.`);
    if (state !== 'sending' && state !== 'inDoubt')
      note(`Warning: --resend-to does nothing for ${address}, who is not in doubt but "${state}".`, 'yellow');
  }
}

function describeJournal({ journal, definition }: Job, facts: JournalFacts, rateLimits: readonly RateLimit[]): void {
  const { isNew, sendCount, recentCounts } = facts;
  const known = sendCount > 0 ? counted(sendCount, 'message') : 'nothing yet';
  note(`Journal: ${resolve(journal as string)} (${isNew ? 'new' : `has ${known} of ${definition.id}`})`);
  if (rateLimits.some(({ messages, perMs }, index) => perMs >= 60_000 && recentCounts[index]! >= messages))
    note('The messages in the journal have used up the rate limit, so sending waits until there is room.');
}
