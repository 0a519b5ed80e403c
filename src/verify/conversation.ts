import type { Reply } from '../errors/mail-error.js';
import type { ReplyStage } from '../smtp/classify.js';
import type { SmtpClient } from '../smtp/client.js';
import { unlessAborted } from '../waiting/abort.js';
import { within } from './deadline.js';
import type { Connection } from './dial.js';
import { findingOfError, findingOfReply } from './refusals.js';
import type { Finding } from './verification.js';

const QUIT_MS = 1000;
const CLOSING = 421;

/** One connection to a mail host, on which addresses are asked for. It has no way to send DATA. */
export class Conversation {
  readonly host: string;
  readonly #client: SmtpClient;
  readonly #from: string;
  #needsReset = false;
  #isOpen = true;

  constructor({ host, client }: Connection, from: string) {
    this.host = host;
    this.#client = client;
    this.#from = from;
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** Each address has a transaction of its own, since Exchange Online defers a second recipient from another region. */
  async ask(to: string, signal: AbortSignal): Promise<{ finding: Finding; stage: ReplyStage }> {
    let stage: ReplyStage = 'greeting';
    try {
      if (this.#needsReset) await unlessAborted(this.#client.reset(), signal);
      this.#needsReset = true;
      stage = 'mail';
      await unlessAborted(this.#client.mail(this.#from, { utf8: /[^ -~]/.test(to) }), signal);
      stage = 'rcpt';
      return { finding: findingOfReply(await unlessAborted(this.#client.rcpt(to), signal), stage), stage };
    } catch (error) {
      const finding = findingOfError(error, stage, signal);
      const { reply, reason } = finding;
      if (stage === 'greeting' || (reply ? reply.code === CLOSING : reason !== 'no-smtputf8')) this.#close();
      const isAboutSender = reply && reply.code >= 500 && this.#namesOnlySender(reply, to);
      return { finding: isAboutSender && stage === 'rcpt' ? findingOfReply(reply, 'mail') : finding, stage };
    }
  }

  async end(): Promise<void> {
    if (!this.#isOpen) return;
    // The answers are in, so a server that stalls or hangs up at QUIT changes nothing.
    await within(QUIT_MS, undefined, (signal) => unlessAborted(this.#client.quit(), signal)).catch(() => {});
    this.#close();
  }

  #close(): void {
    this.#isOpen = false;
    this.#client.close();
  }

  /** A server that checks the sender at RCPT may say no more than `<sender>... User unknown`. */
  #namesOnlySender({ text }: Reply, to: string): boolean {
    const names = (address: string): boolean => text.toLowerCase().includes(address.toLowerCase());
    return names(this.#from) && !names(`<${to}>`) && !names(` ${to}`) && to !== this.#from;
  }
}
