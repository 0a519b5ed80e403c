import { Option } from 'commander';
import { MailError } from '../../../errors/mail-error.js';
import { Mailer } from '../../../mailer/mailer.js';
import { emptySummary, type Status } from '../../../newsletter/summary.js';
import { collect, type CommandSpec, parseCount, parseDuration, parsePath, usageError } from '../../command.js';
import { declareListFlags } from '../../flags/list.js';
import { declareQueueFlags } from '../../flags/queue.js';
import { declareRateFlags, declareServerFlags, readMailerOptions } from '../../flags/server.js';
import { catchInterrupts, note, STOPPING } from '../../terminal.js';
import { declareNewsletterContentFlags } from './content.js';
import { type Job, type NewsletterFlags, readJob, trackOutcomes } from './job.js';

export const command: CommandSpec<NewsletterFlags> = {
  examples: `postwire newsletter readers.csv --id 2026-03 --from news@example.com \\
  --subject 'News for {{ name }}' --html-file march.html \\
  --unsubscribe-url 'https://example.com/leave?who={{ email }}' --preview preview
# To test it, put --test-to you@example.com in place of --preview preview.
# To send it, leave both out.`,
  declare(command) {
    command.argument('<list>', 'a CSV or JSON file, or - for standard input');
    declareNewsletterContentFlags(command)
      .optionsGroup('List:')
      .option('--suppress <file>', 'a list of addresses to skip; repeatable', collect);
    declareListFlags(command)
      .optionsGroup('Rehearsing (sends to no reader, and leaves the journal alone):')
      .option('--dry-run', 'check every row, without a server')
      .option('--preview <dir>', 'also write samples as .html, .txt and .eml', parsePath)
      .option('--samples <count>', 'how many (default: 3)', parseCount)
      .addOption(
        new Option('--test-to <addresses>', "also send the first row's message here; repeatable")
          .argParser(collect)
          .conflicts('dryRun'),
      )
      .optionsGroup('Sending:')
      .option('--report <file>', 'write what became of each row as CSV', parsePath)
      .option('--journal <file>', 'records who has it (default: postwire.journal beside the list)', parsePath)
      .option('--no-journal', 'send without a way to resume')
      .option('--durable', 'make the journal survive a power loss; slower')
      .option('--retry-failed', 'try again those whom the server refused for good')
      .option('--resend-in-doubt', 'send again to those who may have it')
      .option('--attempts <count>', 'tries after temporary failures, in all (default: 3)', parseCount);
    const queue = new Option('--queue', 'enqueue it for "postwire worker", which has the server and the pace');
    declareQueueFlags(command.optionsGroup('Queue:').addOption(queue))
      .option('--delay <time>', 'send no sooner than this, such as 8h', parseDuration)
      .option('--wait', 'show progress until the workers have finished');
    const ownCount = command.options.length;
    const workersFlags = declareServerFlags(declareRateFlags(command)).options.slice(ownCount);
    queue.conflicts(['journal', 'durable', 'attempts', ...workersFlags.map((option) => option.attributeName())]);
  },
  run,
};

async function run(flags: NewsletterFlags, [listPath]: string[]): Promise<number> {
  // Whoever gives one of these does not expect the list to be sent here and now.
  if (flags.samples !== undefined && flags.preview === undefined)
    throw usageError('--samples goes with --preview DIR.');
  if (!flags.queue && (flags.redis ?? flags.redisFile ?? flags.queueName ?? flags.delay ?? flags.wait) !== undefined)
    throw usageError('--redis, --redis-file, --queue-name, --delay and --wait go with --queue.');
  const job = await readJob(flags, listPath!);
  if ((flags.dryRun ?? flags.preview ?? flags.testTo) !== undefined) return (await import('./dry-run.js')).dryRun(job);
  return flags.queue ? (await import('./enqueue.js')).enqueue(job) : deliver(job);
}

/** Sends the list from this process. */
export async function deliver(job: Job): Promise<number> {
  const { flags, newsletter, list, suppress, journal } = job;
  const { durable, retryFailed, resendInDoubt } = flags;
  const mailer = new Mailer(await readMailerOptions(flags));
  const outcomes = trackOutcomes(job, Object.keys(emptySummary()) as Status[], Mailer.bulkSenderOf(mailer).rateLimit);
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
