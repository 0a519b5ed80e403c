import { setImmediate as nextTurn } from 'node:timers/promises';
import { Address } from '../../address/address.js';
import { Mailer } from '../../mailer/mailer.js';
import type { Receipt } from '../../mailer/tally.js';
import { createMessageId } from '../../message/identifiers.js';
import { Newsletter } from '../../newsletter/newsletter.js';
import { checkRows } from '../../newsletter/roll.js';
import type { Row } from '../../table/row.js';
import { abortError } from '../../waiting/abort.js';
import { readAddresses } from '../input/content.js';
import { readDkimKey, readServerOptions } from '../input/mailer-options.js';
import { catchInterrupts } from '../interrupt.js';
import { usageError } from '../output/exit-codes.js';
import { print } from '../output/terminal.js';
import { type Job, trackOutcomes } from './job.js';
import type { Outcomes } from './outcomes.js';

const USUAL_SAMPLES = 3;

/** `--dry-run`, `--preview` and `--test-to`. Each checks every row, and none opens the journal. */
export async function rehearse(job: Job): Promise<number> {
  const { flags, newsletter } = job;
  const testers = readAddresses('--test-to', flags.testTo);
  const dkim = await readDkimKey(flags);
  const mailer = testers && new Mailer({ ...(await readServerOptions(flags)), dkim });
  const outcomes = trackOutcomes(job, ['ready', 'failed', 'suppressed', 'duplicate']);
  const { stop: signal } = catchInterrupts();
  const samples = await checkEveryRow(job, outcomes, signal).finally(() => outcomes.end());
  if (signal.aborted) return outcomes.conclude(flags.json, { files: [], tests: [] }, abortError(signal));
  if (samples.length === 0 && (mailer || flags.preview !== undefined))
    throw usageError('No row of the list is ready to send, so there is no sample.');

  // Composing also finds an attachment or a DKIM key that cannot be read.
  const emls: Uint8Array[] = [];
  for (const row of samples) {
    emls.push(await (await newsletter.render(row)).toEml({ dkim }));
    if (await hasFired(signal)) throw abortError(signal);
  }
  const files =
    flags.preview === undefined
      ? []
      : await (await import('./preview.js')).writePreviews(flags.preview, emls, job.inputs);
  const tests = mailer ? await sendTests(mailer, newsletter, samples[0]!, testers, signal) : [];

  const code = outcomes.conclude(flags.json, { files, tests });
  if (flags.json) return code;
  for (const file of files) print(`Wrote ${file}`);
  for (const { accepted } of tests) print(`Sent a test to ${accepted.join(', ')}`);
  print('Nothing was sent to the list.');
  return code;
}

/** Gives the first rows that would be sent. */
async function checkEveryRow(
  { flags, newsletter, list, suppress }: Job,
  outcomes: Outcomes,
  signal: AbortSignal,
): Promise<Row[]> {
  const wanted = flags.preview === undefined ? 1 : (flags.samples ?? USUAL_SAMPLES);
  const samples: Row[] = [];
  for await (const entry of checkRows(Newsletter.definitionOf(newsletter), list.rows)) {
    const outcome =
      'status' in entry
        ? entry
        : { row: entry.row, status: suppress(entry.address) ? ('suppressed' as const) : ('ready' as const) };
    outcomes.add(outcome);
    if (outcome.status === 'ready' && samples.length < wanted) samples.push(entry.row);
    if (await hasFired(signal)) break;
  }
  return samples;
}

/** Rendering waits for nothing, so without a turn of the event loop neither Ctrl-C nor the bar would get through. */
async function hasFired(signal: AbortSignal): Promise<boolean> {
  await nextTurn();
  return signal.aborted;
}

async function sendTests(
  mailer: Mailer,
  newsletter: Newsletter,
  row: Row,
  testers: Address[],
  signal: AbortSignal,
): Promise<Receipt[]> {
  const receipts: Receipt[] = [];
  try {
    for (const tester of testers) {
      // With the tester's address, trying the unsubscribe link does not take the reader off the list.
      const name = row.name ?? Address.parse(row.email as string).name;
      const email = await newsletter.render({ ...row, name, email: tester.address });
      // Mailboxes drop a repeated Message-ID, which would hide the next test and the real issue.
      receipts.push(await mailer.send(email.with({ to: tester, messageId: createMessageId(email.from) }), { signal }));
    }
    return receipts;
  } finally {
    await mailer.disconnect({ signal }).catch(() => {});
  }
}
