import type { Readable } from 'node:stream';
import type { Address } from '../address/address.js';
import type { SigningKey } from '../dkim/keys.js';
import { MailError, toMailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/wording.js';
import type { Outgoing } from '../message/outgoing.js';
import { outgoingRaw } from '../message/raw.js';
import type { Content } from '../wire/content.js';
import { enforceMessageSize } from '../wire/ready-message.js';

interface StreamedMessageInit extends Pick<Outgoing, 'messageId' | 'from' | 'to'> {
  open(): Readable;
  /** It becomes the From of a message that has none. */
  defaultFrom: Address | undefined;
  readTimeoutMs: number;
}

/** A message that another library composes. It is read shortly before its turn, so a long backlog holds no bodies. */
export class StreamedMessage implements Outgoing {
  /** Once the message has been read, the one in its header. */
  messageId: string;
  readonly from: Address | null;
  readonly to: readonly Address[];
  /** In bytes, once the message has been read. */
  size = 0;
  readonly #init: StreamedMessageInit;
  #stream: Readable | undefined;

  constructor(init: StreamedMessageInit) {
    ({ messageId: this.messageId, from: this.from, to: this.to } = init);
    this.#init = init;
  }

  async compose(keys: readonly SigningKey[]): Promise<Content> {
    const raw = outgoingRaw(await this.#read(), { from: this.from, to: this.to }, this.#init.defaultFrom);
    this.messageId = raw.messageId;
    const content = await raw.compose(keys);
    this.size = content.size;
    return content;
  }

  /** Stops reading, for a message that has failed or been aborted meanwhile. */
  release(): void {
    this.#stream?.destroy();
  }

  async #read(): Promise<Buffer> {
    const { readTimeoutMs } = this.#init;
    // The messages behind this one wait for it.
    const stall = setTimeout(() => {
      const message = phrase`The message's content gave no bytes for ${readTimeoutMs} ms. Check its streams and URLs, or raise ${term('timeouts', 'timeouts.commandMs')}.`;
      this.#stream?.destroy(new MailError('FILE_UNREADABLE', message));
    }, readTimeoutMs);
    const chunks: Buffer[] = [];
    let size = 0;
    try {
      for await (const chunk of (this.#stream = this.#init.open()) as AsyncIterable<Buffer | string>) {
        const bytes = typeof chunk === 'string' ? Buffer.from(chunk) : chunk;
        enforceMessageSize((size += bytes.length));
        chunks.push(bytes);
        stall.refresh();
      }
    } catch (error) {
      throw toMailError(error, 'FILE_UNREADABLE', "Cannot read the message's content");
    } finally {
      clearTimeout(stall);
    }
    return Buffer.concat(chunks, size);
  }
}
