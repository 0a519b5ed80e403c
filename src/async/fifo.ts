/** A queue whose `shift` stays quick at any length, which an array's does not. */
export class Fifo<T> {
  #incoming: T[] = [];
  /** The oldest item is the last one here. */
  #outgoing: T[] = [];

  get size(): number {
    return this.#incoming.length + this.#outgoing.length;
  }

  get first(): T | undefined {
    return this.#outgoing.at(-1) ?? this.#incoming[0];
  }

  push(item: T): void {
    this.#incoming.push(item);
  }

  shift(): T | undefined {
    if (this.#outgoing.length === 0) [this.#outgoing, this.#incoming] = [this.#incoming.reverse(), this.#outgoing];
    return this.#outgoing.pop();
  }
}
