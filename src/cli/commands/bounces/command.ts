// `postwire bounces`. sources.ts, mbox.ts and imap.ts give the messages, and run.ts takes each in turn. trace.ts says
// whom a report is about, with the journals of sent-mail.ts, and output.ts prints the results.
import { existsSync } from 'node:fs';
import { InvalidArgumentError, Option } from 'commander';
import { MailError } from '../../../errors/mail-error.js';
import { SuppressionList } from '../../../suppression/suppression-list.js';
import { readSecret } from '../../../token/token.js';
import { readInput } from '../../../validation/input.js';
import {
  collect,
  collectPaths,
  type CommandSpec,
  type CommonFlags,
  EXIT,
  exitCodeOf,
  parsePath,
} from '../../command.js';
import { errorToJson, inTermsOfFlags } from '../../errors.js';
import { refuseToOverwrite } from '../../files.js';
import { fromEnvironment, readSecretFile } from '../../secrets.js';
import { jsonFormat, note } from '../../terminal.js';
import { declareImapFlags, type ImapFlags } from './imap.js';
import { csvFormat, noteSummary, tableFormat } from './output.js';
import { BounceRun } from './run.js';
import { SentMail } from './sent-mail.js';
import { type Message, openSource } from './sources.js';

interface BouncesFlags extends CommonFlags, ImapFlags {
  csv?: boolean;
  suppressionList?: string;
  dryRun?: boolean;
  journal?: string[];
  unsubscribeSecretFile?: string[];
  allowUnsigned?: boolean;
}

export const command: CommandSpec<BouncesFlags> = {
  examples: `postwire bounces returned/*.eml
postwire bounces /var/mail/bounces --suppression-list suppressed.csv --dry-run
postwire bounces imaps://bounces@imap.example.com --journal news.journal --suppression-list suppressed.csv`,
  declare(command) {
    command
      .argument(
        '<sources...>',
        '.eml files, folders, Maildirs, mboxes, - for standard input, or imaps://user@host/FOLDER',
      )
      .addOption(new Option('--csv', 'print the result as CSV').conflicts('json'))
      .option('--since <time>', 'leave out older reports: a date such as 2030-01-31, or an age such as 7d', parseSince)
      .optionsGroup('Suppressing:')
      .option('--suppression-list <file>', 'add the dead addresses and those who complained', parsePath)
      .option('--dry-run', 'show what would be added, and write nothing')
      .option('--journal <file>', 'leave out reports about other mail, and count by issue; repeatable', collectPaths)
      .option(
        '--unsubscribe-secret-file <file>',
        'suppress only with a signed {{ verp }}; repeatable (default: UNSUBSCRIBE_SECRET)',
        collect,
      )
      .addOption(
        new Option('--allow-unsigned', 'believe every report, even if UNSUBSCRIBE_SECRET is set').conflicts(
          'unsubscribeSecretFile',
        ),
      );
    declareImapFlags(command);
  },
  run,
};

async function run(flags: BouncesFlags, names: string[]): Promise<number> {
  const { suppressionList: listPath, dryRun, journal, since } = flags;
  if (listPath !== undefined) refuseToOverwrite('--suppression-list', listPath, [...names, ...(journal ?? [])]);
  const secrets = await readSecrets(flags);
  const sources: AsyncIterable<Message>[] = [];
  for (const name of names) sources.push(await openSource(name, flags));
  const sent = journal && (await SentMail.read(journal));
  // Opening a list creates it, which a dry run must not do.
  const isListOpened = listPath !== undefined && (!dryRun || existsSync(listPath));
  const list = isListOpened ? await SuppressionList.open(listPath) : undefined;
  const action = listPath === undefined ? undefined : dryRun ? 'would-add' : 'added';
  const format = flags.json ? jsonFormat() : flags.csv ? csvFormat() : tableFormat();
  const bounces = new BounceRun({ secrets, sent, list, action, since, format, isNoting: !flags.json });

  format.start();
  let stop: MailError | undefined;
  try {
    await takeAll(sources, bounces);
  } catch (error) {
    if (!(error instanceof MailError)) throw error;
    stop = error;
  } finally {
    await list?.close();
  }
  const code = stop ? exitCodeOf(stop) : EXIT.done;
  format.end({ ok: code === EXIT.done, ...bounces.totals, error: stop && errorToJson(stop) });
  if (flags.json) return code;
  if (!stop || bounces.summary.messages > 0) noteSummary(bounces.summary, flags);
  if (stop) note(`postwire: ${inTermsOfFlags(stop)}`, 'red');
  return code;
}

/** What was read before a source failed still counts. */
async function takeAll(sources: AsyncIterable<Message>[], bounces: BounceRun): Promise<void> {
  try {
    for (const source of sources) for await (const message of source) await bounces.take(message);
  } finally {
    await bounces.flush();
  }
  if (bounces.hasOnlyFailed) throw new MailError('INVALID_INPUT', 'Nothing could be read as mail. Check the source.');
}

async function readSecrets({ unsubscribeSecretFile: files, allowUnsigned }: BouncesFlags): Promise<string[]> {
  if (allowUnsigned) return [];
  const given = files ? [] : [fromEnvironment('UNSUBSCRIBE_SECRET') ?? []].flat();
  for (const file of files ?? []) given.push(await readSecretFile(file, '--unsubscribe-secret-file'));
  return readInput('INVALID_OPTIONS', 'options', {}, { known: [] }, (input) =>
    given.flatMap((secret) => input.attempt('unsubscribeSecret', secret, readSecret) ?? []),
  );
}

function parseSince(text: string): Date {
  const [, amount, unit] = /^(\d{1,5}) ?(h|d)(?:ours?|ays?)?$/.exec(text) ?? [];
  if (amount) return new Date(Date.now() - Number(amount) * (unit === 'd' ? 86_400_000 : 3_600_000));
  const date = new Date(/^\d{4}-\d\d-\d\d(?:T.+)?$/.test(text) ? text : Number.NaN);
  if (!Number.isNaN(+date)) return date;
  throw new InvalidArgumentError('It must be a date such as 2030-01-31, or an age such as 7d or 12h.');
}
