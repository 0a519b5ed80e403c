// All that happens for one reader of a newsletter, whether a journal or a queue keeps the record: look in the log,
// ask `suppress`, fill the templates, and deliver once.
import type { Address } from '../address/address.js';
import { nextTurn } from '../async/next-turn.js';
import {
  deliverOnce,
  type DeliveryLog,
  type DeliveryResult,
  type DeliveryStatus,
  logFailure,
  resultOfEarlier,
} from '../delivery/deliver-once.js';
import { MailError, toMailError } from '../errors/mail-error.js';
import type { BulkSender } from '../mailer/scheduler.js';
import type { Attachment } from '../message/attachment.js';
import type { MimePart } from '../message/mime-parts.js';
import { type Outgoing, withReadDeadline } from '../message/outgoing.js';
import { NewsletterEncoder } from '../template/newsletter-encoder.js';
import type { Definition } from './definition.js';
import { personalize, type Reader } from './personalize.js';

interface RecipientSenderOptions {
  suppress?: (address: Address) => boolean | Promise<boolean>;
  resendInDoubt?: boolean;
  retryFailed?: boolean;
}

/** A message that has waited this long is put to `suppress` once more, just before its end goes out. */
const ASK_AGAIN_MS = 500;

export type Submitter = Pick<BulkSender, 'submit' | 'readTimeoutMs'>;

export class RecipientSender {
  readonly #definition: Definition;
  readonly #encoder: NewsletterEncoder;
  readonly #sender: Submitter;
  readonly #options: RecipientSenderOptions;

  /** Reads and encodes the attachments. */
  static async open(
    definition: Definition,
    sender: Submitter,
    options: RecipientSenderOptions,
  ): Promise<RecipientSender> {
    const encoder = await withReadDeadline(NewsletterEncoder.open(definition), sender.readTimeoutMs);
    return new RecipientSender(definition, encoder, sender, options);
  }

  private constructor(
    definition: Definition,
    encoder: NewsletterEncoder,
    sender: Submitter,
    options: RecipientSenderOptions,
  ) {
    this.#definition = definition;
    this.#encoder = encoder;
    this.#sender = sender;
    this.#options = options;
  }

  /** Never rejects. After `stop` it commits nothing, but waits for a verdict that is owed. */
  async deliver(reader: Reader, log: DeliveryLog, stop?: AbortSignal): Promise<DeliveryResult> {
    const { resendInDoubt, retryFailed } = this.#options;
    const { address } = reader;
    let earlier: DeliveryStatus | undefined;
    try {
      earlier = await log.statusOf(address.key);
      if (earlier === 'sent' || (earlier === 'inDoubt' && !resendInDoubt) || (earlier === 'failed' && !retryFailed))
        return resultOfEarlier(earlier, address);
      if (await this.#isSuppressed(address)) return { status: 'suppressed' };
    } catch (error) {
      return { stop: logFailure(error) };
    }
    // A verdict has just made room for this reader. The next message goes out first, and the server works while we render.
    await nextTurn();
    let outgoing: Outgoing;
    try {
      const message = personalize(this.#definition, reader);
      const own = message.ownAttachments && (await this.#open(await message.ownAttachments()));
      outgoing = this.#encoder.outgoing(message, own);
    } catch (error) {
      // This is not recorded, so the next run sends it once the row is mended.
      return { status: 'failed', error: toMailError(error, 'INVALID_INPUT', 'Cannot render the row') };
    }
    const delivery = { outgoing, log, address, earlier, stop };
    return this.#options.suppress ? this.#deliverUnlessSuppressed(delivery) : deliverOnce(this.#sender, delivery);
  }

  /** A message can wait hours for a rate limit, and its reader may leave meanwhile. Failing its claim withdraws it. */
  async #deliverUnlessSuppressed(delivery: Parameters<typeof deliverOnce>[1]): Promise<DeliveryResult> {
    const { log, address } = delivery;
    const askedAt = performance.now();
    let hasLeft = false;
    const askAndClaim = async (key: string, messageId: string): Promise<DeliveryStatus | undefined> => {
      hasLeft = Boolean(await this.#isSuppressed(address));
      if (hasLeft) throw new MailError('ABORTED', 'The reader has been suppressed.');
      return log.claim(key, messageId);
    };
    const asking: DeliveryLog = {
      statusOf: (key) => log.statusOf(key),
      claim: (key, id) => (performance.now() - askedAt < ASK_AGAIN_MS ? log.claim(key, id) : askAndClaim(key, id)),
      record: (key, outcome) => log.record(key, outcome),
    };
    const result = await deliverOnce(this.#sender, { ...delivery, log: asking });
    return hasLeft ? { status: 'suppressed' } : result;
  }

  /** This comes before the message is submitted, so that one reader's missing file does not stop the run. */
  #open(attachments: readonly Attachment[]): Promise<MimePart[]> {
    return withReadDeadline(NewsletterEncoder.ownPartsOf(attachments), this.#sender.readTimeoutMs);
  }

  async #isSuppressed(address: Address): Promise<boolean | undefined> {
    try {
      return await this.#options.suppress?.(address);
    } catch (error) {
      throw toMailError(error, 'INVALID_INPUT', 'suppress failed');
    }
  }
}
