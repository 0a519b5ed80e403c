// What the journals say was sent, arranged so that a report can be traced to its issue and its reader.
import { MailError } from '../../../errors/mail-error.js';
import { quote } from '../../../errors/wording.js';
import { type Entry, scanJournal } from '../../../newsletter/journal/format.js';
import { messageIdHashOf } from '../../../newsletter/message-id.js';
import { signVerp } from '../../../token/verp.js';

export interface Sending {
  issue: string;
  /** The reader's `Address.key`. */
  key: string;
}

/** A message in doubt may have gone out, so it can bounce. */
const MAY_HAVE_GONE: readonly Entry['state'][] = ['sent', 'sending', 'inDoubt'];
/** How far the clock of a server that reports may be behind ours. */
const CLOCK_SLACK_SECONDS = 600;

/** Each reader has a number, and an issue is an array by that number. So many issues of one list take little memory. */
export class SentMail {
  readonly #keys: string[] = [];
  readonly #numbers = new Map<string, number>();
  /** When each reader was sent the issue, in seconds since 1970. It is 0 or missing for those who were not. */
  readonly #issues = new Map<string, number[]>();
  /** The start of each reader's Message-ID for an issue, or signature for a secret. They are made when first needed. */
  readonly #idStarts = new Map<string, Uint32Array>();
  readonly #signatureStarts = new Map<string, Uint32Array>();

  /** Takes no lock, so a newsletter may be running. */
  static async read(paths: readonly string[]): Promise<SentMail> {
    const sent = new SentMail();
    for (const path of paths) {
      if (await scanJournal(path, (entry) => sent.#note(entry))) continue;
      throw new MailError('FILE_UNREADABLE', `The journal ${quote(path, 300)} does not exist. Check --journal.`);
    }
    return sent;
  }

  /** How many readers each issue went to. */
  counts(): [issue: string, sent: number][] {
    return [...this.#issues].map(([issue, times]) => [issue, times.reduce((sum, time) => sum + Math.sign(time), 0)]);
  }

  /** Finds the message that has this Message-ID. `likelyKeys` spare the search through every reader. */
  byMessageId(messageId: string, likelyKeys: readonly string[]): Sending | undefined {
    const unique = /^<([\da-f]{32})@/.exec(messageId.toLowerCase())?.[1];
    if (!unique) return undefined;
    const isIt = ({ issue, key }: Sending): boolean =>
      this.#timeOf(issue, key) > 0 && messageIdHashOf(issue, key) === unique;
    const issues = [...this.#issues.keys()].reverse();
    const likely = issues.flatMap((issue) => likelyKeys.map((key) => ({ issue, key }))).find(isIt);
    if (likely) return likely;
    for (const issue of issues) {
      const starts = this.#startsOf(this.#idStarts, issue, (key) =>
        this.#timeOf(issue, key) > 0 ? messageIdHashOf(issue, key) : '',
      );
      const key = this.#keysAt(starts, unique).find((candidate) => isIt({ issue, key: candidate }));
      if (key) return { issue, key };
    }
    return undefined;
  }

  /** Finds the reader whose short return path has this signature. */
  bySignature(signature: string, secret: string): string | undefined {
    const starts = this.#startsOf(this.#signatureStarts, secret, (key) => signVerp(key, secret));
    return this.#keysAt(starts, signature).find((key) => signVerp(key, secret) === signature);
  }

  /** The last issue that the reader was sent before `date`. If the date is before them all, it is the first. */
  issueBefore(key: string, date: Date | undefined): string | undefined {
    const limit = date ? +date / 1000 + CLOCK_SLACK_SECONDS : Infinity;
    const sent = [...this.#issues.keys()]
      .map((issue) => ({ issue, time: this.#timeOf(issue, key) }))
      .filter(({ time }) => time > 0)
      .sort((one, other) => one.time - other.time);
    return (sent.findLast(({ time }) => time <= limit) ?? sent[0])?.issue;
  }

  #note({ id, to, state, at }: Entry): void {
    if (typeof id !== 'string') return;
    if (!this.#numbers.has(to)) this.#numbers.set(to, this.#keys.push(to) - 1);
    if (!this.#issues.has(id)) this.#issues.set(id, []);
    const seconds = (typeof at === 'string' && Math.floor(Date.parse(at) / 1000)) || 1;
    this.#issues.get(id)![this.#numbers.get(to)!] = MAY_HAVE_GONE.includes(state) ? seconds : 0;
  }

  #timeOf(issue: string, key: string): number {
    return this.#issues.get(issue)?.[this.#numbers.get(key) ?? -1] ?? 0;
  }

  #startsOf(cache: Map<string, Uint32Array>, name: string, valueOf: (key: string) => string): Uint32Array {
    if (!cache.has(name))
      cache.set(
        name,
        Uint32Array.from(this.#keys, (key) => startOf(valueOf(key))),
      );
    return cache.get(name)!;
  }

  #keysAt(starts: Uint32Array, value: string): string[] {
    const [keys, start] = [[] as string[], startOf(value)];
    for (let at = starts.indexOf(start); at >= 0; at = starts.indexOf(start, at + 1)) keys.push(this.#keys[at]!);
    return keys;
  }
}

/** Six letters or digits fit in 32 bits. */
function startOf(value: string): number {
  return Number.parseInt(value.slice(0, 6), 36) || 0;
}
