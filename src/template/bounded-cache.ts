/** What an entry weighs besides its text. */
const ENTRY_CHARACTERS = 100;

/** A map that forgets its oldest entries once their sizes pass a limit. */
export class BoundedCache<V> {
  readonly #entries = new Map<string, { value: V; size: number }>();
  readonly #maxCharacters: number;
  #characters = 0;

  constructor(maxCharacters: number) {
    this.#maxCharacters = maxCharacters;
  }

  get(key: string): V | undefined {
    return this.#entries.get(key)?.value;
  }

  set(key: string, value: V, characters = 0): V {
    const size = key.length + characters + ENTRY_CHARACTERS;
    this.#forget(key);
    this.#entries.set(key, { value, size });
    this.#characters += size;
    if (this.#characters > this.#maxCharacters) this.#makeRoom();
    return value;
  }

  /** Half at a time, because finding the first entry of a Map steps over all that were deleted before it. */
  #makeRoom(): void {
    for (const key of this.#entries.keys()) {
      if (this.#characters <= this.#maxCharacters / 2) return;
      this.#forget(key);
    }
  }

  #forget(key: string): void {
    this.#characters -= this.#entries.get(key)?.size ?? 0;
    this.#entries.delete(key);
  }
}
