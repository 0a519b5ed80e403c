import { setImmediate as nextTurn } from 'node:timers/promises';
import { type MailError, toMailError } from '../errors/mail-error.js';
import type { Definition } from '../newsletter/definition.js';
import { atLineOf, type Reader } from '../newsletter/reader.js';
import { checkRows, type Rows } from '../newsletter/roll.js';
import type { Outcome } from '../newsletter/summary.js';
import { abortError, unlessAborted } from '../waiting/abort.js';
import type { Intake, Newcomer } from './intake.js';
import type { EnqueueNewsletterOptions } from './options.js';
import type { QueuedNewsletter } from './outcome.js';
import { packRow } from './packed-row.js';

const BATCH_ROWS = 500;
const BATCH_CHARACTERS = 4_000_000;

/** Renders every row here, so that a fault of the list reaches the caller and not a worker's log. */
export async function enqueueList(
  intake: Intake,
  definition: Definition,
  rows: Rows,
  { signal, onSkipped }: EnqueueNewsletterOptions,
): Promise<QueuedNewsletter> {
  const counts = { queued: 0, alreadyQueued: 0, failed: 0, duplicate: 0 };
  const batch: Newcomer[] = [];
  let [rowCount, characters, isOpen] = [0, 0, false];
  const flush = async (): Promise<void> => {
    if (batch.length === 0) return nextTurn();
    // Not sooner, so that a template with a misspelt field does not take the id.
    if (!isOpen) await intake.open();
    const size = batch.length;
    const queued = await intake.add(batch.splice(0));
    counts.queued += queued;
    counts.alreadyQueued += size - queued;
    [characters, isOpen] = [0, true];
  };

  const entries = checkRows(definition, rows);
  try {
    for (let next; !(next = await unlessAborted(entries.next(), signal)).done;) {
      const entry = 'status' in next.value ? next.value : toNewcomer(next.value);
      if ('status' in entry) {
        counts[entry.status === 'duplicate' ? 'duplicate' : 'failed']++;
        await report(onSkipped, entry);
      } else {
        batch.push(entry);
        characters += entry.row!.length;
      }
      if (++rowCount % BATCH_ROWS === 0 || characters > BATCH_CHARACTERS) await flush();
    }
  } finally {
    // Not awaited, since the source may be stuck in a read.
    entries.return(undefined).catch(() => {});
  }
  if (signal?.aborted) throw abortError(signal);
  await flush();
  if (!isOpen) await intake.open();
  return counts;
}

function toNewcomer({ row, address }: Reader): Newcomer | Outcome {
  try {
    // Unlike a template's fields, these two may be getters of a class, which a copy would lose.
    const email = typeof row.email === 'string' ? row.email : address;
    return { reader: address.key, row: packRow({ ...row, email, name: row.name }) };
  } catch (error) {
    return { row, status: 'failed', error: atLineOf(row, error as MailError) };
  }
}

async function report(onSkipped: EnqueueNewsletterOptions['onSkipped'], outcome: Outcome): Promise<void> {
  try {
    await onSkipped?.(outcome);
  } catch (error) {
    throw toMailError(error, 'INVALID_INPUT', 'onSkipped failed');
  }
}
