import { MailError } from '../../errors/mail-error.js';
import { Mailer } from '../../mailer/mailer.js';
import { emptySummary, type Status } from '../../newsletter/summary.js';
import { readMailerOptions } from '../input/mailer-options.js';
import { catchInterrupts, STOPPING } from '../interrupt.js';
import { note } from '../output/terminal.js';
import { type Job, trackOutcomes } from './job.js';

/** Sends the list from this process. */
export async function deliver(job: Job): Promise<number> {
  const { flags, newsletter, list, suppress, journal } = job;
  const { durable, retryFailed, resendInDoubt } = flags;
  const mailer = new Mailer(await readMailerOptions(flags));
  const outcomes = trackOutcomes(job, Object.keys(emptySummary()) as Status[], Mailer.dispatcherOf(mailer).rateLimit);
  const { stop: signal, force } = catchInterrupts(STOPPING);
  const disconnect = (): Promise<void> => mailer.disconnect({ signal: force }).catch(() => {});
  force.addEventListener('abort', () => void disconnect());

  let stop: MailError | undefined;
  try {
    const options = { journal, durable, retryFailed, resendInDoubt, suppress, signal };
    await newsletter.send(mailer, list.rows, { ...options, onOutcome: (outcome) => outcomes.add(outcome) });
  } catch (error) {
    if (!(error instanceof MailError) || !error.summary) throw error;
    stop = error;
  } finally {
    await disconnect();
    outcomes.end();
  }

  const code = outcomes.conclude(flags.json, { journal: journal || null }, stop);
  if (flags.json || journal === false) return code;
  const { sent, alreadySent } = outcomes.counts;
  if (stop && (sent || alreadySent)) note(`The same command resumes from ${journal}.`);
  else if (!sent && alreadySent) note(`${journal} shows that this issue has gone out. A new one needs a new --id.`);
  return code;
}
