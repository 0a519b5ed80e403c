// Keeps who must not be mailed, in a CSV file that processes share and people can open. This file has the public
// `SuppressionList`. list-file.ts follows the file and appends to it, format.ts reads and writes its lines, and
// entries.ts holds what they say in memory.
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Address, type AddressInput } from '../address/address.js';
import { MailError, messageOf, plainReasonOf, systemCodeOf } from '../errors/mail-error.js';
import { phrase, quote } from '../errors/wording.js';
import { ListProblem } from '../recipient-list/row.js';
import { type Input, Invalid, readInput } from '../validation/input.js';
import { EVERY_LIST, keyOfList } from './entries.js';
import type { Change } from './format.js';
import { ListFile } from './list-file.js';

const MAX_REASON_CHARACTERS = 1000;
/** A write is made again if somebody saved over the file at that moment. */
const WRITE_TRIES = 3;
const WRITE_REASONS: Record<string, string> = {
  ENOENT: 'its folder does not exist',
  ENOSPC: 'the disk is full',
  EBUSY: 'another program, such as Excel, has it open',
};

/**
 * Addresses and whole domains that must not be mailed. Several processes can use one file at once.
 *
 * @example
 * const list = await SuppressionList.open('suppressed.csv');
 * await list.add('ann@example.net', { reason: 'unsubscribed', listId: 'news.example.com' });
 * await newsletter.send(mailer, rows, { journal: 'news.journal', suppress: list });
 * await list.close();
 */
export class SuppressionList {
  /** The path as the caller gave it, for messages. */
  readonly #name: string;
  readonly #file: ListFile;
  /** Work on the file is done one piece at a time, and this is the end of the last piece. */
  #lastTurn: Promise<unknown> = Promise.resolve();
  #turnsWaiting = 0;
  /** Changes that arrive during a write share the next write and its disk sync. */
  #batch: { changes: Map<string, Change>; action: Change['action']; written: Promise<void> } | undefined;
  #isClosed = false;

  private constructor(path: string) {
    if (typeof path !== 'string' || path === '')
      throw new MailError('INVALID_INPUT', 'Open a suppression list with await SuppressionList.open(path).');
    this.#name = path;
    this.#file = new ListFile(resolve(path));
  }

  /** Reads the file, or creates it if there is none. */
  static async open(path: string | URL): Promise<SuppressionList> {
    const list = new SuppressionList(
      path instanceof URL && path.protocol === 'file:' ? fileURLToPath(path) : (path as string),
    );
    await list.#inTurn('create', () => list.#file.create());
    await list.#inTurn('read', () => list.#file.refresh());
    return list;
  }

  /** @internal The single lists that the file has entries for. */
  static listIdsOf(list: SuppressionList): string[] {
    return list.#file.entries.lists;
  }

  /**
   * Whether the address or its domain is suppressed for every list, or for `listId`.
   * It sees what other processes have added up to this call.
   */
  async has(address: AddressInput, options?: { listId?: string }): Promise<boolean> {
    this.#checkOpen();
    const [{ key }, list] = [Address.parse(address), readListOption(options)];
    if (!this.#isCurrent()) await this.#inTurn('read', () => this.#file.refresh());
    return this.#file.entries.suppresses(key, list);
  }

  /**
   * Suppresses an address, or a domain as `*@example.org`, for `listId` or else for every list.
   * It resolves once the entry is on disk. Adding an entry again changes nothing.
   */
  async add(address: AddressInput, options: { reason: string; listId?: string }): Promise<void> {
    const details = readInput('INVALID_OPTIONS', 'options', options ?? {}, { known: ['reason', 'listId'] }, (input) => {
      input.require('reason');
      const reason = input.string('reason')?.replace(/[\p{Cc}\u2028\u2029]+/gu, ' ') ?? '';
      return { reason: reason.trim().slice(0, MAX_REASON_CHARACTERS), list: readListId(input) };
    });
    return this.#change('add', address, details);
  }

  /**
   * Ends the entry for `listId`, or else all entries of the address. An entry for its domain stays in force, and so
   * does one for every list when `listId` is given.
   */
  async remove(address: AddressInput, options?: { listId?: string }): Promise<void> {
    return this.#change('remove', address, { reason: '', list: readListOption(options) });
  }

  /** Waits for the changes that are under way. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#lastTurn;
  }

  #change(action: Change['action'], input: AddressInput, details: { reason: string; list: string }): Promise<void> {
    this.#checkOpen();
    const { address, key } = Address.parse(input);
    // A batch has only one kind of change, so the order within it does not matter.
    if (this.#batch?.action !== action) {
      const changes = new Map<string, Change>();
      const written = this.#inTurn('write', () => {
        if (this.#batch?.changes === changes) this.#batch = undefined;
        return this.#write([...changes.values()]);
      });
      this.#batch = { action, changes, written };
    }
    const entry = `${key} ${details.list}`;
    if (!this.#batch.changes.has(entry)) this.#batch.changes.set(entry, { action, address, key, ...details });
    return this.#batch.written;
  }

  async #write(changes: Change[]): Promise<void> {
    const file = this.#file;
    const isNeeded = ({ action, key, list }: Change): boolean =>
      action === 'add' ? !file.entries.has(key, list) : file.entries.removable(key, list).length > 0;
    for (let tries = 0; ; tries++) {
      await file.create();
      await file.refresh();
      const needed = changes.filter(isNeeded);
      if (tries > 0 && needed.length === 0) return;
      if (tries === WRITE_TRIES) throw new Error('something else keeps undoing the change');
      // With nothing to add, this still syncs, since the process that wrote the entry may not have got so far.
      await file.append(needed);
    }
  }

  #isCurrent(): boolean {
    try {
      return this.#turnsWaiting === 0 && this.#file.isCurrent();
    } catch (error) {
      throw this.#explain('read', error);
    }
  }

  #inTurn(verb: string, work: () => Promise<void>): Promise<void> {
    this.#turnsWaiting++;
    const turn = this.#lastTurn.then(work).finally(() => this.#turnsWaiting--);
    this.#lastTurn = turn.catch(() => {});
    return turn.catch((error: unknown) => Promise.reject(this.#explain(verb, error)));
  }

  #explain(verb: string, cause: unknown): MailError {
    const list = `the suppression list ${quote(this.#name, 300)}`;
    if (cause instanceof ListProblem)
      return new MailError('INVALID_INPUT', phrase`Cannot read ${list}: ${cause.wording}.`);
    const known = verb === 'read' ? undefined : WRITE_REASONS[systemCodeOf(cause) ?? ''];
    const reason = known ?? plainReasonOf(cause) ?? messageOf(cause);
    return new MailError('FILE_UNREADABLE', `Cannot ${verb} ${list}: ${reason}.`, { cause });
  }

  #checkOpen(): void {
    if (this.#isClosed) throw new MailError('CLOSED', 'The suppression list is closed. Open it again.');
  }
}

function readListOption(options: unknown): string {
  if (options === undefined) return EVERY_LIST;
  return readInput('INVALID_OPTIONS', 'options', options, { known: ['listId'] }, readListId);
}

function readListId(input: Input): string {
  const list = input.parseString('listId', (text) => {
    const id = keyOfList(text);
    if (/^[^\s\p{Cc}@,;"'][^\s\p{Cc}@,;"]{0,254}$/u.test(id)) return id;
    throw new Invalid('must be the id of a list, such as news.example.com. Leave it out for every list');
  });
  return list ?? EVERY_LIST;
}
