import { unlessAborted } from '../async/abort.js';
import type { Reply } from '../errors/mail-error.js';
import type { ReplyStage } from '../smtp/classify.js';
import type { SmtpClient } from '../smtp/client.js';
import { namesOnlySender } from '../smtp/failures.js';
import { type Deadline, withinShare } from './deadline.js';
import type { Connection } from './dial.js';
import { type Finding, findingOfError, findingOfReply } from './verification.js';

const CLOSING = 421;

/** One connection to a mail host, on which addresses are asked for. It has no way to send DATA. */
export class Conversation {
  readonly host: string;
  readonly #client: SmtpClient;
  readonly #from: string;
  readonly #isLastResort: boolean;
  #isUsed = false;
  #isOpen = true;

  constructor({ host, client, isLastResort }: Connection, from: string) {
    this.host = host;
    this.#client = client;
    this.#from = from;
    this.#isLastResort = isLastResort;
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  get isUsed(): boolean {
    return this.#isUsed;
  }

  /** Each address has a transaction of its own, since Exchange Online defers a second recipient from another region. */
  async ask(to: string, deadline: Deadline): Promise<{ finding: Finding; stage: ReplyStage }> {
    let stage: ReplyStage = 'greeting';
    let signal = deadline.signal;
    const wait = (reply: Promise<Reply>, isLastResort: boolean): Promise<Reply> =>
      withinShare(deadline, isLastResort, (limit) => unlessAborted(reply, (signal = limit)));
    try {
      // A firewall may have dropped an idle connection without a word, and then a new one needs time.
      if (this.#isUsed) await wait(this.#client.reset(), false);
      this.#isUsed = true;
      stage = 'mail';
      await wait(this.#client.mail(this.#from, { utf8: needsUtf8(to) }), this.#isLastResort);
      stage = 'rcpt';
      // A server that is slow to look up a recipient would be as slow on the next host.
      return { finding: findingOfReply(await wait(this.#client.rcpt(to), true), stage), stage };
    } catch (error) {
      const finding = findingOfError(error, stage, signal);
      const { reply, reason } = finding;
      if (stage === 'greeting' || (reply ? reply.code === CLOSING : reason !== 'no-smtputf8')) this.#close();
      const isAboutSender = reply && reply.code >= 500 && namesOnlySender(reply, this.#from, to);
      return { finding: isAboutSender && stage === 'rcpt' ? findingOfReply(reply, 'mail') : finding, stage };
    }
  }

  async end(): Promise<void> {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    await this.#client.quit();
  }

  #close(): void {
    this.#isOpen = false;
    this.#client.close();
  }
}

export function needsUtf8(address: string): boolean {
  return /[^ -~]/.test(address);
}
