// Checks whether addresses can get mail, without sending any. traits.ts judges the text, mail-dns.ts asks DNS, and
// probe.ts asks the mail server, over dial.ts and conversation.ts. verification.ts has the result.
import { Address, asciiDomainOf, wireFormOf } from '../address/address.js';
import { abortError, unlessAborted } from '../async/abort.js';
import { asCompleted, ConcurrencyLimit } from '../async/concurrency.js';
import { MailError } from '../errors/mail-error.js';
import { readSignalOption } from '../validation/input.js';
import { pause } from './deadline.js';
import { MailDns } from './mail-dns.js';
import { readSettings, type Settings, type VerifierOptions } from './options.js';
import { Prober } from './probe.js';
import { isNonPublic, traitsOf } from './traits.js';
import { conclude, type Finding, mayBeGreylisting, type Verification } from './verification.js';

/** How many addresses of a list may be waiting out greylisting while the others go on. */
const MAX_WAITING = 1000;

/**
 * Checks addresses by their form, by DNS and, if asked to, with their own mail server. Keep one: it caches answers.
 *
 * @example
 * const { ok, suggestion } = await new Verifier().verify('ann@gmial.com');
 */
export class Verifier {
  readonly #settings: Settings;
  readonly #dns: MailDns | undefined;
  readonly #prober: Prober | undefined;

  constructor(options: VerifierOptions = {}) {
    this.#settings = readSettings(options);
    const { resolver, probe, timeoutMs } = this.#settings;
    this.#dns = resolver ? new MailDns(resolver, timeoutMs) : undefined;
    this.#prober = this.#dns && probe && new Prober({ dns: this.#dns, probe, timeoutMs });
  }

  /** A bad address or a failing network is a verdict, not an error. Rejects with `ABORTED` when `signal` fires. */
  async verify(address: string, options?: { signal?: AbortSignal }): Promise<Verification> {
    return this.#verify(address, readSignalOption(options), new ConcurrencyLimit(1));
  }

  /** Yields one result for each address, as it finishes. A domain's addresses share a look-up and a connection. */
  async *verifyMany(
    addresses: Iterable<string> | AsyncIterable<string>,
    options?: { signal?: AbortSignal },
  ): AsyncIterable<Verification> {
    const signal = readSignalOption(options);
    const { concurrency, probe } = this.#settings;
    const slots = new ConcurrencyLimit(concurrency);
    const endConnections = this.#prober?.keepOpen();
    try {
      yield* asCompleted(addresses, {
        window: concurrency + (probe?.greylistWaitMs ? MAX_WAITING : 0),
        signal,
        start: (address, _, stop) => this.#verify(address, stop, slots),
      });
    } finally {
      await endConnections?.();
    }
  }

  async #verify(input: string, signal: AbortSignal | undefined, slots: ConcurrencyLimit): Promise<Verification> {
    if (typeof input !== 'string') {
      throw new MailError(
        'INVALID_INPUT',
        `An address to verify must be a string, not ${input === null ? 'null' : typeof input}.`,
      );
    }
    if (signal?.aborted) throw abortError(signal);
    const address = Address.tryParse(input);
    if (!address) return conclude(input, traitsOf(address), { reason: 'invalid-syntax' });

    const check = (): Promise<Finding> => slots.run(signal, () => this.#check(address, signal));
    const waitMs = this.#settings.probe?.greylistWaitMs;
    let finding = await check();
    if (waitMs && mayBeGreylisting(finding)) finding = await pause(waitMs, signal).then(check);
    // The made-up address is new to the server, so it is greylisted in its turn.
    if (waitMs && finding.reason === 'maybe-catch-all') finding = await pause(waitMs, signal).then(check);
    return conclude(input, traitsOf(address), finding);
  }

  async #check(address: Address, signal: AbortSignal | undefined): Promise<Finding> {
    const { probe, timeoutMs } = this.#settings;
    const domain = asciiDomainOf(address);
    if (isNonPublic(domain, probe?.allowPrivateHosts ?? false)) return { reason: 'non-public-domain' };
    if (!this.#dns) return { reason: 'offline' };

    const startedAt = performance.now();
    const hosts = await unlessAborted(this.#dns.routeOf(domain), signal);
    if (typeof hosts === 'string') return { reason: hosts };
    if (!this.#prober) return { reason: 'not-probed', mx: hosts };

    const budgetMs = timeoutMs - (performance.now() - startedAt);
    return { ...(await this.#prober.ask(domain, { to: wireFormOf(address), hosts, budgetMs, signal })), mx: hosts };
  }
}
