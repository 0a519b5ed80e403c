import { domainToASCII } from 'node:url';
import { type Deferred, deferred } from '../async/abort.js';
import { parseEml } from '../eml/parse.js';
import type { ParsedEmail } from '../eml/parsed-email.js';
import { MailError } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';

/** A message that a `TestServer` kept. */
export interface ReceivedMessage {
  /** What MAIL and RCPT said, so `to` includes Bcc. `from` is empty for the null sender. */
  readonly envelope: { readonly from: string; readonly to: string[] };
  /** The bytes as sent, without dot-stuffing. */
  readonly raw: Uint8Array;
  /** This is the parsed message. If `parseEml` refused it, reading this throws that error. */
  readonly email: ParsedEmail;
}

export async function receive(envelope: ReceivedMessage['envelope'], raw: Uint8Array): Promise<ReceivedMessage> {
  try {
    return { envelope, raw, email: await parseEml(raw) };
  } catch (refusal) {
    const get = (): never => {
      throw refusal;
    };
    // The property is not enumerable, so that the message can still be printed and compared.
    return Object.defineProperty({ envelope, raw }, 'email', { get }) as ReceivedMessage;
  }
}

interface Reader extends Deferred<ReceivedMessage> {
  to: string | undefined;
}

/** Keeps what arrived, and hands each message to one reader. */
export class ReceivedMessages {
  #messages: ReceivedMessage[] = [];
  readonly #unread = new Set<ReceivedMessage>();
  readonly #readers = new Set<Reader>();
  #isClosed = false;

  get messages(): readonly ReceivedMessage[] {
    return this.#messages;
  }

  add(message: ReceivedMessage): void {
    this.#messages.push(message);
    const reader = takeFirst(this.#readers, ({ to }) => isAddressedTo(message.envelope.to, to));
    if (reader) reader.resolve(message);
    else this.#unread.add(message);
  }

  async next(to: string | undefined, timeoutMs: number): Promise<ReceivedMessage> {
    const arrived = takeFirst(this.#unread, ({ envelope }) => isAddressedTo(envelope.to, to));
    if (arrived) return arrived;
    if (this.#isClosed) throw closedError();
    const reader = { to, ...deferred<ReceivedMessage>() };
    this.#readers.add(reader);
    const timer = setTimeout(() => {
      this.#readers.delete(reader);
      reader.reject(this.#timeoutError(to, timeoutMs));
    }, timeoutMs);
    return reader.promise.finally(() => clearTimeout(timer));
  }

  clear(): void {
    this.#messages = [];
    this.#unread.clear();
    this.#dismissReaders(new MailError('ABORTED', 'The test server was reset while next() waited for a message.'));
  }

  close(): void {
    this.#isClosed = true;
    this.#dismissReaders(closedError());
  }

  #dismissReaders(error: MailError): void {
    for (const reader of this.#readers) reader.reject(error);
    this.#readers.clear();
  }

  #timeoutError(to: string | undefined, timeoutMs: number): MailError {
    const others = new Set([...this.#unread].flatMap(({ envelope }) => envelope.to));
    const sentences = [
      `No message${to === undefined ? '' : ` for ${quote(to)}`} reached the test server within ${timeoutMs} ms.`,
      `It has ${this.#messages.length} in all, ${this.#unread.size} unread.`,
      others.size > 0 && `Unread mail is for ${quote([...others].join(', '), 200)}.`,
      'Check that the code under test sends to this server, or raise timeoutMs.',
    ];
    return new MailError('TIMEOUT', sentences.filter(Boolean).join(' '));
  }
}

function closedError(): MailError {
  return new MailError('CLOSED', 'The test server was closed before the message that next() asked for arrived.');
}

function takeFirst<T>(items: Set<T>, fits: (item: T) => boolean): T | undefined {
  for (const item of items) if (fits(item) && items.delete(item)) return item;
  return undefined;
}

/** Whether `wanted`, if given, is among `recipients`, whatever the letter case or the IDN form of its domain. */
export function isAddressedTo(recipients: readonly string[], wanted: string | undefined): boolean {
  return wanted === undefined || recipients.map(comparable).includes(comparable(wanted));
}

function comparable(address: string): string {
  const domainStart = address.lastIndexOf('@') + 1;
  const domain = address.slice(domainStart);
  return (address.slice(0, domainStart) + (domainToASCII(domain) || domain)).toLowerCase();
}
