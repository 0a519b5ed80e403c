import type { Verification } from '../../verify/verification.js';

/** Puts results, which come as they finish, back in the order of their addresses. */
export class ListOrder {
  readonly #awaited = new Map<string, number[]>();
  readonly #finished = new Map<number, Verification>();
  #next = 0;

  /** Passes the addresses on, and notes their places. */
  async *track(addresses: AsyncIterable<string>): AsyncGenerator<string> {
    let place = 0;
    for await (const address of addresses) {
      this.#awaited.set(address, [...(this.#awaited.get(address) ?? []), place++]);
      yield address;
    }
  }

  /** Gives the results whose turn has now come. */
  *accept(result: Verification): Generator<Verification> {
    const places = this.#awaited.get(result.input)!;
    this.#finished.set(places.shift()!, result);
    if (places.length === 0) this.#awaited.delete(result.input);
    for (let due; (due = this.#finished.get(this.#next)); this.#finished.delete(this.#next++)) yield due;
  }

  /** After an early end: the results that still wait behind a gap. */
  rest(): Verification[] {
    return [...this.#finished].sort(([a], [b]) => a - b).map(([, result]) => result);
  }
}
