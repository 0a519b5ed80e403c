import { Option } from 'commander';
import type { CommandSpec, CommonFlags } from './command-spec.js';
import { type ContentFlags, declareContentFlags } from './content.js';
import { declareListFlags, type ListFlags } from './list.js';
import { declareQueueFlags, type QueueFlags } from './queue.js';
import { declarePaceFlags, declareServerFlags, type ServerFlags } from './server.js';
import { collect, parseCount, parseDuration, parsePath } from './values.js';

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

export const newsletter: CommandSpec<NewsletterFlags> = {
  name: 'newsletter',
  summary: 'Send a template to each row of a list; the same command resumes',
  examples: `postwire newsletter readers.csv --id 2026-03 --from news@example.com \\
  --subject 'News for {{ name }}' --html-file march.html \\
  --unsubscribe-url 'https://example.com/leave?who={{ email }}' --preview preview
# To test it, put --test-to you@example.com in place of --preview preview.
# To send it, leave both out.`,
  declare(command) {
    command
      .argument('<list>', 'a CSV or JSON file, or - for standard input')
      .optionsGroup('Content (subject, text, HTML and unsubscribe URL are Liquid templates):')
      .option('--id <name>', 'names this issue; each address gets each id once');
    declareContentFlags(command)
      .optionsGroup('Unsubscribing:')
      .option('--unsubscribe-url <url>', 'the body has it as {{ unsubscribe_url }}')
      .option('--unsubscribe-mailto <address>', 'takes requests by mail')
      .option('--unsubscribe-secret-file <file>', 'signs {{ token }} (default: UNSUBSCRIBE_SECRET)')
      .option('--no-one-click', 'the URL does not take the POST of RFC 8058')
      .addOption(
        new Option('--no-unsubscribe', 'for mail that nobody can opt out of').conflicts([
          'unsubscribeUrl',
          'unsubscribeMailto',
          'unsubscribeSecretFile',
        ]),
      )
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
    const workersFlags = declareServerFlags(declarePaceFlags(command)).options.slice(ownCount);
    queue.conflicts(['journal', 'durable', 'attempts', ...workersFlags.map((option) => option.attributeName())]);
  },
  load: () => import('../commands/newsletter.js'),
};
