// What an operator does with a queue, on any store: count its mail, list it, and retry or cancel it.
import { MailError } from '../errors/mail-error.js';
import { phrase, quote, term } from '../errors/wording.js';
import type { QueueSelection } from './options.js';
import {
  isPending,
  progressOf,
  type QueueCancelled,
  type QueueItem,
  type QueueOutcome,
  type QueueRetried,
  type QueueStatus,
  type QueueSummary,
  STATUSES,
} from './outcome.js';
import type { Mailing } from './payloads.js';
import { missingRecord, type OutcomePage, type ProducerStore } from './store.js';

/** No other failure has this code, so it also tells what was cancelled from what was refused. */
const CANCELLED = new MailError('ABORTED', 'It was cancelled before it was sent.');

export async function summarize(store: ProducerStore): Promise<QueueSummary> {
  return { emails: progressOf(await store.countEmails()), newsletters: await newslettersOf(store) };
}

/** Yields the selected mail that has one of the statuses, a page at a time. */
export async function* list(
  store: ProducerStore,
  selection: QueueSelection,
  statuses: readonly QueueStatus[],
): AsyncGenerator<QueueItem[]> {
  if (selection.id !== undefined) {
    yield* listMailing(store, await findMailing(store, selection), selection.address, statuses);
    return;
  }
  if (selection.kind !== 'newsletter') yield* pagesOf((cursor) => store.emails(cursor, statuses));
  if (selection.kind === 'email') return;
  for (const newsletter of await newslettersOf(store)) {
    const mailing: Mailing = { kind: 'newsletter', id: newsletter.id };
    if (statuses.some((status) => newsletter[status] > 0)) yield* listMailing(store, mailing, undefined, statuses);
  }
}

/** What was cancelled is taken up again only if it is named by its id. */
export async function retry(
  store: ProducerStore,
  selection: QueueSelection,
  resendInDoubt = false,
): Promise<QueueRetried> {
  const counts = { retried: 0, leftInDoubt: 0, leftCancelled: 0, withoutRow: 0 };
  const isNamed = selection.id !== undefined;
  if (isNamed) await resume(store, await findMailing(store, selection), selection.address);
  const cancelled = new Set(
    isNamed ? [] : (await store.newsletters()).filter((it) => it.isCancelled).map(({ id }) => id),
  );
  const retryOne = async ({ kind, id, address = '', status, error }: QueueItem): Promise<void> => {
    const isCancelled =
      (kind === 'newsletter' && cancelled.has(id)) || (status === 'failed' && error?.code === 'ABORTED');
    if (status === 'inDoubt' && !resendInDoubt) counts.leftInDoubt++;
    else if (isCancelled && !isNamed) counts.leftCancelled++;
    else {
      const result = await store.requeue({ kind, id }, address, status);
      if (result !== 'changed') counts[result === 'queued' ? 'retried' : 'withoutRow']++;
    }
  };
  for await (const page of list(store, selection, ['deferred', 'failed', 'inDoubt']))
    await Promise.all(page.map(retryOne));
  return counts;
}

export async function cancel(store: ProducerStore, selection: QueueSelection): Promise<QueueCancelled> {
  const mailing = await findMailing(store, selection);
  // This mark also stops the readers whom a running enqueue has yet to add, or whose claim ends in a refusal.
  if (mailing.kind === 'newsletter' && selection.address === undefined) await store.setCancelled(mailing, true);
  const counts = { cancelled: 0, tooLate: 0 };
  const cancelOne = async ({ address = '' }: QueueItem): Promise<void> => {
    const isWithdrawn = await store.withdraw(mailing, address, CANCELLED);
    counts[isWithdrawn ? 'cancelled' : 'tooLate']++;
  };
  const pending = STATUSES.filter(isPending);
  for await (const page of listMailing(store, mailing, selection.address, pending))
    await Promise.all(page.map(cancelOne));
  return counts;
}

async function resume(store: ProducerStore, mailing: Mailing, address: string | undefined): Promise<void> {
  if (mailing.kind === 'email') return;
  if (address === undefined) await store.setCancelled(mailing, false);
  else if ((await store.look(mailing, address))?.isCancelled) {
    const message = `The newsletter ${quote(mailing.id)} is cancelled, so one reader cannot be retried alone.`;
    throw new MailError('INVALID_INPUT', phrase`${message} To take it all up again, leave out ${term('address')}.`);
  }
}

/** An email's key and a newsletter's id may be the same text, and then the caller must say which is meant. */
async function findMailing(store: ProducerStore, { id, kind, address }: QueueSelection): Promise<Mailing> {
  const wanted = address === undefined ? kind : 'newsletter';
  const found: Mailing[] = [];
  for (const each of wanted ? [wanted] : (['email', 'newsletter'] as const)) {
    if (await store.progress({ kind: each, id: id! })) found.push({ kind: each, id: id! });
  }
  if (found.length === 0) throw missingRecord({ kind: wanted ?? 'email or newsletter', id: id! });
  if (found.length === 1) return found[0]!;
  const [email, newsletter] = ['email', 'newsletter'].map((value) => term('kind', `kind: '${value}'`, value));
  const message = `The queue has both an email and a newsletter named ${quote(id!)}.`;
  throw new MailError('INVALID_INPUT', phrase`${message} Choose with ${email!} or ${newsletter!}.`);
}

async function* listMailing(
  store: ProducerStore,
  mailing: Mailing,
  address: string | undefined,
  statuses: readonly QueueStatus[],
): AsyncGenerator<QueueItem[]> {
  const itemOf = (outcome: QueueOutcome): QueueItem => ({ kind: mailing.kind, ...outcome });
  if (mailing.kind === 'newsletter' && address === undefined) {
    for await (const page of pagesOf((cursor) => store.page(mailing, cursor, statuses))) yield page.map(itemOf);
    return;
  }
  const entry = await store.look(mailing, address ?? '');
  if (!entry && address !== undefined) {
    throw new MailError('INVALID_INPUT', `The newsletter ${quote(mailing.id)} has no reader ${quote(address)}.`);
  }
  if (!entry || !statuses.includes(entry.outcome.status)) return;
  yield [{ ...itemOf(entry.outcome), ...(entry.messageId && { messageId: entry.messageId }) }];
}

async function* pagesOf<T>(read: (cursor: string | undefined) => Promise<OutcomePage<T>>): AsyncGenerator<T[]> {
  let cursor: string | undefined;
  do {
    const page = await read(cursor);
    yield page.outcomes;
    cursor = page.cursor;
  } while (cursor !== undefined);
}

async function newslettersOf(store: ProducerStore): Promise<QueueSummary['newsletters']> {
  return (await store.newsletters()).sort((a, b) => (a.id < b.id ? -1 : 1));
}
