// The mail of an inbox, in memory. It keeps a message's bytes and what the list and the search need, and parses the
// message again when somebody opens it.
import { randomUUID } from 'node:crypto';
import { decodeHTML } from 'entities/decode';
import type { Address } from '../address/address.js';
import { parseEml } from '../eml/parse.js';
import type { ParsedEmail } from '../eml/parsed-email.js';
import { separatesWords, walkHtml } from '../testing/html-tokens.js';
import { type Envelope, ReceivedMessages, type Wanted } from '../testing/received-messages.js';

const SEARCHED_CHARACTERS = 50_000;
const LINE_CHARACTERS = 200;
const SEARCH_TERM = /(?:\b(from|to|subject):)?(?:"([^"]*)"?|(\S+))/g;

export interface StoreLimits {
  maxMessages: number;
  maxBytes: number;
}

/** A message's row in the list. Its texts are cut short. */
export interface Summary {
  id: string;
  receivedAt: string;
  from: string;
  to: string;
  subject: string;
  preview: string;
  size: number;
  attachments: number;
  /** Whether nobody has opened it on the page. This has nothing to do with `next()`. */
  unread: boolean;
}

export interface StoredMessage {
  readonly envelope: Envelope;
  readonly raw: Buffer;
  readonly summary: Summary;
  /** What the search looks in, in lower case. */
  readonly searched: Record<'from' | 'to' | 'subject' | 'body', string>;
}

export type StoreChange = { saved: Summary } | { removed: string };

export class Store {
  readonly #limits: StoreLimits;
  readonly #onChange: (change: StoreChange) => void;
  /** The oldest is first. */
  readonly #byId = new Map<string, StoredMessage>();
  readonly #forTests = new ReceivedMessages<StoredMessage>('inbox');
  #bytes = 0;
  #lastParsed: { message: StoredMessage; email: Promise<ParsedEmail> } | undefined;

  constructor(limits: StoreLimits, onChange: (change: StoreChange) => void) {
    this.#limits = limits;
    this.#onChange = onChange;
  }

  /** Keeps a message, even one that cannot be parsed, and drops the oldest until the limits hold again. */
  async add(envelope: Envelope, raw: Buffer): Promise<void> {
    const message = toStored(envelope, raw, await parseEml(raw).catch(() => undefined));
    this.#byId.set(message.summary.id, message);
    this.#bytes += raw.length;
    this.#forTests.add(message);
    this.#onChange({ saved: message.summary });
    for (const oldest of this.#byId.values()) {
      if (this.#byId.size <= this.#limits.maxMessages && this.#bytes <= this.#limits.maxBytes) break;
      this.remove(oldest);
    }
  }

  get(id: string): StoredMessage | undefined {
    return this.#byId.get(id);
  }

  /** Opening a message takes several requests, so the last result is kept. */
  parse(message: StoredMessage): Promise<ParsedEmail> {
    if (this.#lastParsed?.message !== message) this.#lastParsed = { message, email: parseEml(message.raw) };
    return this.#lastParsed.email;
  }

  /** The messages that have every word or "quoted phrase" of `search`, newest first. */
  summaries(search = ''): Summary[] {
    const tests = Array.from(search.toLowerCase().matchAll(SEARCH_TERM), ([, field, quoted, word]) => {
      const wanted = quoted ?? word!;
      return ({ searched }: StoredMessage): boolean =>
        (field ? [searched[field as 'to']] : Object.values(searched)).some((text) => text.includes(wanted));
    });
    const found = [...this.#byId.values()].filter((message) => tests.every((test) => test(message)));
    return found.map(({ summary }) => summary).reverse();
  }

  next(wanted: Wanted, signal: AbortSignal): Promise<StoredMessage> {
    return this.#forTests.next(wanted, signal);
  }

  mark({ summary }: StoredMessage, unread: boolean): void {
    summary.unread = unread;
    if (this.#byId.has(summary.id)) this.#onChange({ saved: summary });
  }

  remove(message: StoredMessage): void {
    if (!this.#byId.delete(message.summary.id)) return;
    this.#bytes -= message.raw.length;
    if (this.#lastParsed?.message === message) this.#lastParsed = undefined;
    this.#forTests.remove(message);
    this.#onChange({ removed: message.summary.id });
  }

  /** Removes every message. Tests that wait for one go on waiting. */
  clear(): void {
    for (const message of this.#byId.values()) this.remove(message);
  }

  /** Removes every message, and ends the wait of tests as `TestServer.reset` does. */
  reset(): void {
    this.#forTests.clear();
    this.clear();
  }

  close(): void {
    this.#forTests.close();
  }
}

export function displayed({ name, address }: Address): string {
  return name ? `${name} <${address}>` : address;
}

function toStored(envelope: Envelope, raw: Buffer, email: ParsedEmail | undefined): StoredMessage {
  const { from, to = [], cc = [], subject = '', text = '', html = '', attachments = [] } = email ?? {};
  const words = [text.slice(0, SEARCHED_CHARACTERS), wordsOfHtml(html)];
  return {
    envelope,
    raw,
    summary: {
      // An id cannot be guessed, so a message cannot name the URL of another.
      id: randomUUID(),
      receivedAt: new Date().toISOString(),
      from: oneLine(from?.name || from?.address || envelope.from, LINE_CHARACTERS),
      to: oneLine(envelope.to.join(', '), LINE_CHARACTERS),
      subject: oneLine(subject, LINE_CHARACTERS),
      preview: oneLine(words[1]!.trim() || words[0]!, LINE_CHARACTERS),
      size: raw.length,
      attachments: attachments.filter(({ inline, cid }) => !inline || cid === undefined).length,
      unread: true,
    },
    searched: {
      from: searchable([from && displayed(from), envelope.from]),
      to: searchable([...envelope.to, ...to.map(displayed), ...cc.map(displayed)]),
      subject: searchable([subject]),
      body: searchable([...attachments.map(({ filename }) => filename), ...words]),
    },
  };
}

function searchable(texts: (string | undefined)[]): string {
  return oneLine(texts.join(' ').toLowerCase(), 2 * SEARCHED_CHARACTERS);
}

/** The result is a copy, because a slice would keep the whole of a large text in memory. */
function oneLine(text: string, length: number): string {
  return Buffer.from(
    text
      .trimStart()
      .slice(0, 2 * length)
      .replace(/\s+/g, ' ')
      .slice(0, length)
      .trimEnd(),
  ).toString();
}

function wordsOfHtml(html: string): string {
  let words = '';
  const separate = (name: string): void => void (words += separatesWords(name) ? ' ' : '');
  // Most of HTML is markup, so much more is read than is kept.
  walkHtml(html.slice(0, 20 * SEARCHED_CHARACTERS), {
    open: separate,
    close: separate,
    text: (text, inside) => void (words += inside ? '' : decodeHTML(text)),
  });
  return words.replace(/\s+/g, ' ');
}
