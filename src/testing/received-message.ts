import { parseEml } from '../eml/parse.js';
import type { ParsedEmail } from '../eml/parsed-email.js';

/** A message that a `TestServer` kept. */
export interface ReceivedMessage {
  /** What MAIL and RCPT said, so `to` includes Bcc. `from` is empty for the null sender. */
  readonly envelope: { readonly from: string; readonly to: string[] };
  /** The bytes as sent, without dot-stuffing. */
  readonly raw: Uint8Array;
  /** The parsed message. If `parseEml` refused it, reading this throws that error. */
  readonly email: ParsedEmail;
}

export async function receive(envelope: ReceivedMessage['envelope'], raw: Uint8Array): Promise<ReceivedMessage> {
  try {
    return { envelope, raw, email: await parseEml(raw) };
  } catch (refusal) {
    const get = (): never => {
      throw refusal;
    };
    // Not enumerable, so that the message can still be printed and compared.
    return Object.defineProperty({ envelope, raw }, 'email', { get }) as ReceivedMessage;
  }
}
