import { randomInt } from 'node:crypto';

/** Each key comes after its length, in two bytes, and its value. */
const LENGTH_BYTES = 2;
/** A slot has 32 bits for where its entry starts. */
const MAX_BYTES = 2 ** 32;

/**
 * A map from address keys to small whole numbers, kept in two blocks of memory.
 * A million strings in a `Map` take little more, but the heap around them then grows to several times their size.
 */
export class KeyTable {
  /** The entries, end to end. The first byte stays unused, so that 0 can mean an empty slot. */
  #entries = Buffer.alloc(4096);
  #end = 1;
  /** Open addressing: pairs of a hash and where its entry starts. */
  #slots = new Uint32Array(2 * 256);
  #size = 0;
  readonly #seed = randomInt(2 ** 32);
  readonly #valueBytes: number;

  /** A value takes from 1 to 6 bytes, so by default it is at most 255. */
  constructor(valueBytes = 1) {
    this.#valueBytes = valueBytes;
  }

  get size(): number {
    return this.#size;
  }

  get(key: string): number | undefined {
    const start = this.#slots[this.#slotOf(key, this.#hash(key)) + 1]!;
    return start === 0 ? undefined : this.#entries.readUIntLE(start + LENGTH_BYTES, this.#valueBytes);
  }

  set(key: string, value: number): void {
    const hash = this.#hash(key);
    const slot = this.#slotOf(key, hash);
    const start = this.#slots[slot + 1] || this.#append(key);
    this.#entries.writeUIntLE(value, start + LENGTH_BYTES, this.#valueBytes);
    [this.#slots[slot], this.#slots[slot + 1]] = [hash, start];
    if (this.#size * 4 > this.#slots.length) this.#spread();
  }

  /** The slot that has the key, or the empty one where it belongs. */
  #slotOf(key: string, hash: number): number {
    const slots = this.#slots;
    const mask = slots.length - 2;
    for (let slot = hash & mask; ; slot = (slot + 2) & mask) {
      const start = slots[slot + 1]!;
      if (start === 0 || (slots[slot] === hash && this.#keyAt(start) === key)) return slot;
    }
  }

  #keyAt(start: number): string {
    const from = start + LENGTH_BYTES + this.#valueBytes;
    return this.#entries.toString('utf8', from, from + this.#entries.readUInt16LE(start));
  }

  #append(key: string): number {
    const [start, length] = [this.#end, Buffer.byteLength(key)];
    this.#end += LENGTH_BYTES + this.#valueBytes + length;
    if (this.#end > this.#entries.length) this.#grow();
    this.#entries.writeUInt16LE(length, start);
    this.#entries.write(key, start + LENGTH_BYTES + this.#valueBytes);
    this.#size++;
    return start;
  }

  /** A new block takes no memory until it is written to, so the spare half is free. `Buffer.concat` would fill it with zeros. */
  #grow(): void {
    const entries = Buffer.alloc(Math.min(2 * this.#end, MAX_BYTES));
    this.#entries.copy(entries);
    this.#entries = entries;
  }

  #spread(): void {
    const [old, slots] = [this.#slots, new Uint32Array(2 * this.#slots.length)];
    const mask = slots.length - 2;
    for (let from = 0; from < old.length; from += 2) {
      if (old[from + 1] === 0) continue;
      let slot = old[from]! & mask;
      while (slots[slot + 1] !== 0) slot = (slot + 2) & mask;
      [slots[slot], slots[slot + 1]] = [old[from]!, old[from + 1]!];
    }
    this.#slots = slots;
  }

  /** Seeded, because strangers choose their addresses. */
  #hash(key: string): number {
    let hash = this.#seed;
    for (let at = 0; at < key.length; at++) {
      hash = Math.imul(hash ^ key.charCodeAt(at), 0x9e3779b1);
      hash ^= hash >>> 15;
    }
    return hash >>> 0;
  }
}
