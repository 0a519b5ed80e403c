import { MailError } from '../errors/mail-error.js';
import { splitListId } from '../message/list-fields.js';
import { BoundedCache } from '../newsletter/bounded-cache.js';
import { Courier } from '../newsletter/courier.js';
import type { Gate } from './gate.js';
import { Hold } from './hold.js';
import type { WorkerSettings } from './options.js';
import { type Payload, unpackNewsletter } from './payloads.js';

/** Each newsletter counts as this much besides its content, for the caches of its courier. */
const OVERHEAD_CHARACTERS = 8_000_000;
const MAX_CHARACTERS = 256_000_000;

/** One newsletter as a worker keeps it. */
export interface Issue {
  readonly hold: Hold;
  courier?: Promise<Courier>;
}

/** The newsletters that a worker is sending, so that each is fetched and encoded once. */
export class Shelf {
  readonly #issues = new BoundedCache<Issue>(MAX_CHARACTERS);
  readonly #gate: Gate;
  readonly #settings: WorkerSettings;

  constructor(gate: Gate, settings: WorkerSettings) {
    this.#gate = gate;
    this.#settings = settings;
  }

  issueOf(edition: string): Issue {
    const known = this.#issues.get(edition);
    return known ?? this.#issues.set(edition, { hold: new Hold(this.#settings.retry) }, OVERHEAD_CHARACTERS);
  }

  /** A failure is not kept. */
  courierOf(edition: string, fetch: () => Promise<Payload>): Promise<Courier> {
    const issue = this.issueOf(edition);
    const open = async (): Promise<Courier> => {
      const { unsubscribeSecret, suppress } = this.#settings;
      const payload = await fetch();
      this.#issues.set(edition, issue, OVERHEAD_CHARACTERS + payload.content.length);
      const definition = unpackNewsletter(payload, unsubscribeSecret);
      const { listId } = definition.common;
      const about = { id: definition.id, listId: listId && splitListId(listId).id };
      return Courier.open(definition, this.#gate, { suppress: suppress && ((address) => suppress(address, about)) });
    };
    return (issue.courier ??= open().catch((error: unknown) => {
      issue.courier = undefined;
      // Or each of its jobs would fetch the whole content, only to fail alike.
      if (error instanceof MailError && !error.retryable) issue.hold.begin();
      throw error;
    }));
  }
}
