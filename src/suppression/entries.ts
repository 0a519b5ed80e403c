import { Address } from '../address/address.js';
import { KeyTable } from '../recipient-list/key-table.js';

/** Most addresses are this plain, and reading a million of them with the full grammar would take seconds. */
const PLAIN_ADDRESS = /^(?=.{3,64}$)[\w+-]+(?:\.[\w+-]+)*@[a-z\d]+(?:[.-][a-z\d]+)*$/i;

/** Stands for the list of an entry that holds for all of them. */
export const EVERY_LIST = '';

/** The `key` of an address as a file has it. A whole domain is `*@example.org`. */
export function keyOfEntry(text: string): string | undefined {
  if (PLAIN_ADDRESS.test(text)) return text.toLowerCase();
  return Address.tryParse(text.replace(/^mailto:/i, ''))?.key;
}

/** `News <News.example.com>` and `news.example.com` name the same list. */
export function keyOfList(listId: string): string {
  return (/<([^<>]+)>\s*$/.exec(listId)?.[1] ?? listId).trim().toLowerCase();
}

/** The addresses and domains that are suppressed, each for one list or for every list. */
export class Entries {
  readonly #table = new KeyTable();
  /** What follows an address in the table, for each list. It is a short number, since list ids are long. */
  readonly #suffixes = new Map([[EVERY_LIST, '']]);
  #hasDomains = false;

  /** The single lists that it has had entries for. */
  get lists(): string[] {
    return [...this.#suffixes.keys()].filter((list) => list !== EVERY_LIST);
  }

  add(key: string, list: string): void {
    if (!this.#suffixes.has(list)) this.#suffixes.set(list, ` ${this.#suffixes.size}`);
    this.#hasDomains ||= key.startsWith('*@');
    this.#table.set(key + this.#suffixes.get(list)!, 1);
  }

  remove(key: string, list: string): void {
    for (const each of this.removable(key, list)) this.#table.set(key + this.#suffixes.get(each)!, 0);
  }

  /** The lists from which `remove` would take the key. Removing from every list also ends its entries for single ones. */
  removable(key: string, list: string): string[] {
    return (list === EVERY_LIST ? [...this.#suffixes.keys()] : [list]).filter((each) => this.has(key, each));
  }

  /** Whether there is exactly this entry. */
  has(key: string, list: string): boolean {
    const suffix = this.#suffixes.get(list);
    return suffix !== undefined && this.#table.get(key + suffix) === 1;
  }

  /** Whether any entry keeps mail of this list from the address. */
  suppresses(key: string, list: string): boolean {
    if (this.#holdsFor(key, list)) return true;
    return this.#hasDomains && this.#holdsFor(`*${key.slice(key.lastIndexOf('@'))}`, list);
  }

  suppressesForAnyList(key: string): boolean {
    for (const list of this.#suffixes.keys()) if (this.suppresses(key, list)) return true;
    return false;
  }

  #holdsFor(key: string, list: string): boolean {
    return this.has(key, EVERY_LIST) || (list !== EVERY_LIST && this.has(key, list));
  }
}
