import type { Content } from '../content/content.js';
import { type MailError, toMailError } from '../errors/mail-error.js';
import type { Delivery } from './delivery.js';
import { Fifo } from './fifo.js';

export interface BacklogOwner {
  compose(delivery: Delivery): Promise<Content>;
  onComposed(): void;
  onComposeFailure(delivery: Delivery, error: MailError): void;
}

/** The deliveries that wait their turn, in order. Only the first few are composed, so a long backlog holds no bodies. */
export class Backlog {
  readonly #owner: BacklogOwner;
  readonly #composeAhead: number;
  readonly #members = new Set<Delivery>();
  /** Have had a turn, and go before those that have not. Like `#rest`, it may still hold some that have been removed. */
  readonly #returned = new Fifo<Delivery>();
  /** Composed, or being composed. */
  readonly #front: Delivery[] = [];
  readonly #rest = new Fifo<Delivery>();
  #isAdvancing = false;

  constructor(composeAhead: number, owner: BacklogOwner) {
    this.#composeAhead = composeAhead;
    this.#owner = owner;
  }

  get size(): number {
    return this.#members.size;
  }

  /** The delivery whose turn it is, once it has been composed. */
  get ready(): Delivery | undefined {
    const first = this.#returned.first ?? this.#front[0];
    return first?.content && first;
  }

  all(): Delivery[] {
    return [...this.#members];
  }

  add(delivery: Delivery): void {
    this.#members.add(delivery);
    if (delivery.content) this.#returned.push(delivery);
    else this.#rest.push(delivery);
    this.#advanceSoon();
  }

  remove(delivery: Delivery): void {
    if (!this.#members.delete(delivery)) return;
    while (this.#returned.first && !this.#members.has(this.#returned.first)) this.#returned.shift();
    const index = this.#front.indexOf(delivery);
    if (index >= 0) this.#front.splice(index, 1);
    this.#advanceSoon();
  }

  /** Never at once: what the caller is writing should be on its way while the next message is encoded. */
  #advanceSoon(): void {
    if (this.#isAdvancing || this.#rest.size === 0) return;
    this.#isAdvancing = true;
    // Cheaper than queueMicrotask, which makes an AsyncResource each time.
    void Promise.resolve().then(() => {
      this.#isAdvancing = false;
      while (this.#front.length < this.#composeAhead && this.#rest.size > 0) {
        const delivery = this.#rest.shift()!;
        if (this.#members.has(delivery)) void this.#compose(delivery);
      }
    });
  }

  async #compose(delivery: Delivery): Promise<void> {
    this.#front.push(delivery);
    try {
      delivery.content = await this.#owner.compose(delivery);
    } catch (error) {
      if (this.#members.has(delivery))
        this.#owner.onComposeFailure(delivery, toMailError(error, 'INVALID_MESSAGE', 'Cannot compose the message'));
    }
    this.#owner.onComposed();
  }
}
