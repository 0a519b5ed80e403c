import type { Redis } from 'ioredis';
import type { EnqueueOptions } from '../../options.js';
import {
  noCounts,
  progressOf,
  type QueueOutcome,
  type QueueProgress,
  type QueueStatus,
  STATUSES,
} from '../../outcome.js';
import { checkVersion, type Mailing, type Payload, type Stamp, VERSION } from '../../payloads.js';
import type { Entry, OutcomePage, Settlement } from '../../store.js';
import { entryOf, outcomeOf, packError } from '../stored-outcome.js';
import { runScript } from './scripts.js';

/** The start of every key, BullMQ's too. */
export const PREFIX = 'postwire';

export function keyOf(queueName: string, { kind, id }: Mailing): string {
  return `${PREFIX}:${queueName}:${kind}:${id}`;
}

interface Admission {
  isNew: boolean;
  /** A reader who is finished needs no job, and has no round. */
  round: number | undefined;
}

/** What Redis knows of one mailing: its content, and where each reader stands. */
export class MailingRecord {
  readonly #client: Redis;
  readonly #mailing: Mailing;
  readonly #key: string;

  constructor(client: Redis, queueName: string, mailing: Mailing) {
    this.#client = client;
    this.#mailing = mailing;
    this.#key = keyOf(queueName, mailing);
  }

  /** Stores the content if it is new, and resolves to the digest and stamp that stand. */
  async open(
    { content, digest, stamp, secretCheck = '' }: Payload,
    keepMs: number,
  ): Promise<Pick<Payload, 'digest' | 'stamp'>> {
    const args = [VERSION, digest, JSON.stringify(stamp), content, keepMs, secretCheck, this.#mailing.kind];
    const stored = (await runScript(this.#client, 'open', this.#key, args)) as [string, string, string];
    checkVersion(Number(stored[0]));
    return { digest: stored[1], stamp: JSON.parse(stored[2]) as Stamp };
  }

  /** Returns `undefined` if the record has expired since `open`. */
  async admit(digest: string, readers: string[], options: EnqueueOptions): Promise<Admission[] | undefined> {
    const flags = [options.resendInDoubt, options.retryFailed].map((flag) => (flag ? 1 : 0));
    const args = [digest, ...flags, ...readers.map((reader) => `@${reader}`)];
    const results = (await runScript(this.#client, 'admit', this.#key, args)) as [number, number][] | null;
    return results?.map(([isNew, round]) => ({ isNew: isNew === 1, round: round < 0 ? undefined : round }));
  }

  async payload(): Promise<Payload | undefined> {
    const [content, digest, stamp, secretCheck] = await this.#read('content', 'digest', 'stamp', 'secretCheck');
    if (!content || !digest || !stamp) return undefined;
    return { content, digest, stamp: JSON.parse(stamp) as Stamp, secretCheck: secretCheck ?? undefined };
  }

  async look(reader: string): Promise<Entry | undefined> {
    const [entry, digest, stamp, cancelled] = await this.#read(`@${reader}`, 'digest', 'stamp', 'cancelled');
    if (!entry) return undefined;
    return entryOf(this.#outcomeOf(reader, entry), digest!, stamp!, cancelled === '1');
  }

  /** What it takes to find a reader's job, or to make a new one. */
  async jobState(reader: string): Promise<{ status: QueueStatus; round: number; row?: string } | undefined> {
    const [entry, row] = await this.#read(`@${reader}`, `=${reader}`);
    if (!entry) return undefined;
    const [status, round] = entry.split('|');
    return { status: status as QueueStatus, round: Number(round), row: row ?? undefined };
  }

  /** Returns whether the entry still had this status and round. */
  async requeue(reader: string, status: QueueStatus, round: number): Promise<boolean> {
    return (await runScript(this.#client, 'requeue', this.#key, [`@${reader}`, status, round])) === 1;
  }

  async isCancelled(): Promise<boolean> {
    return (await this.#read('cancelled'))[0] === '1';
  }

  /** Returns the status that is in the way, if any. */
  async claim(reader: string, owner: string): Promise<QueueStatus | undefined> {
    return ((await runScript(this.#client, 'claim', this.#key, [`@${reader}`, owner])) as QueueStatus) || undefined;
  }

  /** Returns whether it was recorded. `row` is kept for a retry, unless the outcome rules one out. */
  async settle(reader: string, { status, owner = '', attempts = 0, error }: Settlement, row = ''): Promise<boolean> {
    const args = [`@${reader}`, owner, status, attempts, error ? packError(error) : '', row];
    return (await runScript(this.#client, 'settle', this.#key, args)) === 1;
  }

  /** Returns whether there is such a mailing. */
  async setCancelled(isCancelled: boolean): Promise<boolean> {
    return (await runScript(this.#client, 'setCancelled', this.#key, [isCancelled ? 1 : 0])) === 1;
  }

  async progress(): Promise<QueueProgress | undefined> {
    const [digest, ...values] = await this.#read('digest', ...STATUSES.map((status) => `#${status}`));
    if (!digest) return undefined;
    const counts = noCounts();
    for (const [i, status] of STATUSES.entries()) counts[status] = Number(values[i]);
    return progressOf(counts);
  }

  /** A newsletter's record never loses more than half its fields, so its table never shrinks and the scan gives none twice. */
  async page(cursor = '0', statuses: readonly QueueStatus[] = STATUSES): Promise<OutcomePage<QueueOutcome>> {
    const [next, pairs] = await this.#client.hscan(this.#key, cursor, 'MATCH', '@*', 'COUNT', 1000);
    const outcomes: QueueOutcome[] = [];
    for (let i = 0; i < pairs.length; i += 2) outcomes.push(this.#outcomeOf(pairs[i]!.slice(1), pairs[i + 1]!));
    return {
      cursor: next === '0' ? undefined : next,
      outcomes: outcomes.filter(({ status }) => statuses.includes(status)),
    };
  }

  async #read(...fields: string[]): Promise<(string | null)[]> {
    const [version, ...values] = await this.#client.hmget(this.#key, 'version', ...fields);
    if (version) checkVersion(Number(version));
    return values;
  }

  #outcomeOf(reader: string, entry: string): QueueOutcome {
    const [status, , attempts, , ...rest] = entry.split('|');
    const stored = { status: status as QueueStatus, attempts: Number(attempts), error: rest.join('|') };
    return outcomeOf(this.#mailing.id, reader, stored);
  }
}
