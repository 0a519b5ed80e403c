import type { TraceEntry } from './options.js';

export const HIDDEN = '[hidden]';

/** SCRAM's challenges are enough to try passwords offline, and others may repeat a token in base64. */
const CHALLENGE = /^(334[ -]).+/s;

let connectionCount = 0;

/** What one connection says and hears, for the `trace` option and for errors, without secrets. */
export class Transcript {
  readonly #connection = ++connectionCount;
  readonly #trace: ((entry: TraceEntry) => void) | undefined;
  #secrets: string[] = [];

  constructor(trace: ((entry: TraceEntry) => void) | undefined) {
    this.#trace = trace;
  }

  /** Some servers repeat a login that they refuse. */
  hide(...secrets: string[]): void {
    this.#secrets = [...this.#secrets, ...secrets.filter(Boolean)].sort((a, b) => b.length - a.length);
  }

  /** After the login, a short password would only garble innocent replies. */
  stopHiding(): void {
    this.#secrets = [];
  }

  readonly scrub = (text: string): string =>
    this.#secrets.reduce((scrubbed, secret) => scrubbed.replaceAll(secret, HIDDEN), text);

  record(direction: TraceEntry['direction'], line: string): void {
    if (!this.#trace) return;
    try {
      const shown = direction === 'received' ? this.scrub(line).replace(CHALLENGE, `$1${HIDDEN}`) : line;
      const result: unknown = this.#trace({ connection: this.#connection, direction, line: shown });
      if (result instanceof Promise) result.catch(() => {});
    } catch {
      // A broken logger must not decide the fate of a message.
    }
  }
}
