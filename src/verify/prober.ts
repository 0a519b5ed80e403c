import { randomBytes } from 'node:crypto';
import type { Dialling } from './dial.js';
import { DomainProbe, type ProbeContext, type Question } from './domain-probe.js';
import { ExpiringCache } from './expiring-cache.js';
import type { Finding } from './verification.js';

const CATCH_ALL_MS = 60 * 60_000;
const IDLE_MS = 30_000;
const MAX_IDLE_DOMAINS = 100;

/** Gives each domain one probe, and ends its connection when no more addresses are expected. */
export class Prober {
  readonly #context: ProbeContext;
  readonly #busy = new Map<string, { probe: DomainProbe; askers: number }>();
  /** The longest unused first. */
  readonly #idle = new Map<string, { probe: DomainProbe; timer: NodeJS.Timeout }>();
  #lists = 0;

  constructor(dialling: Dialling) {
    this.#context = {
      ...dialling,
      catchAlls: new ExpiringCache(CATCH_ALL_MS),
      madeUpUser: `u${randomBytes(8).toString('hex')}`,
    };
  }

  async ask(domain: string, question: Question): Promise<Finding> {
    const use = this.#busy.get(domain) ?? {
      probe: this.#takeIdle(domain) ?? new DomainProbe(domain, this.#context),
      askers: 0,
    };
    this.#busy.set(domain, use);
    use.askers++;
    try {
      return await use.probe.ask(question);
    } finally {
      if (--use.askers === 0) await this.#release(domain, use.probe);
    }
  }

  /** Keeps connections open between addresses, until the function that it returns is called. */
  keepOpen(): () => Promise<void> {
    this.#lists++;
    return async () => {
      if (--this.#lists === 0) await Promise.all(Array.from(this.#idle.keys(), (domain) => this.#endIdle(domain)));
    };
  }

  async #release(domain: string, probe: DomainProbe): Promise<void> {
    this.#busy.delete(domain);
    if (this.#lists === 0) return probe.end();
    this.#idle.set(domain, { probe, timer: setTimeout(() => void this.#endIdle(domain), IDLE_MS).unref() });
    if (this.#idle.size > MAX_IDLE_DOMAINS) await this.#endIdle(this.#idle.keys().next().value!);
  }

  #takeIdle(domain: string): DomainProbe | undefined {
    const idle = this.#idle.get(domain);
    this.#idle.delete(domain);
    clearTimeout(idle?.timer);
    return idle?.probe;
  }

  async #endIdle(domain: string): Promise<void> {
    await this.#takeIdle(domain)?.end();
  }
}
