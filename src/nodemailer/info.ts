import type { Receipt } from '../mailer/tally.js';
import type { Envelope } from './envelope.js';
import { type NodemailerError, responseOf } from './errors.js';

/** What `sendMail` resolves to. Each recipient is in exactly one of `accepted`, `rejected` and `inDoubt`. */
export interface NodemailerInfo {
  accepted: string[];
  rejected: string[];
  /** One for each of `rejected`, if there are any. */
  rejectedErrors?: NodemailerError[];
  /** Those who may or may not have the message, while others certainly have it. */
  inDoubt: string[];
  /** The server's last acceptance. */
  response: string;
  envelope: { from: string; to: string[] };
  messageId: string;
  /** In bytes. */
  messageSize: number;
}

export function toInfo(receipt: Receipt, envelope: Envelope, messageSize: number): NodemailerInfo {
  const { rejected, rejectedErrors } = envelope.rejections(receipt.rejected);
  return {
    accepted: envelope.among(receipt.accepted),
    rejected,
    ...(rejected.length > 0 && { rejectedErrors }),
    inDoubt: envelope.among(receipt.inDoubt),
    response: responseOf(receipt.reply),
    envelope: envelope.asGiven,
    messageId: receipt.messageId,
    messageSize,
  };
}
