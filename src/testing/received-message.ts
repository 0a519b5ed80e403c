/** A message that a `TestServer` kept. */
export interface ReceivedMessage {
  /** What MAIL and RCPT said, so `to` includes Bcc. `from` is empty for the null sender. */
  readonly envelope: { readonly from: string; readonly to: string[] };
  /** The bytes as sent, without dot-stuffing. */
  readonly raw: Uint8Array;
}

export async function receive(envelope: ReceivedMessage['envelope'], raw: Uint8Array): Promise<ReceivedMessage> {
  return { envelope, raw };
}
