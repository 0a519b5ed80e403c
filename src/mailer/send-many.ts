import { amend, type MailError, toMailError } from '../errors/mail-error.js';
import type { EmailInit } from '../message/email-fields.js';
import { Email } from '../message/email.js';
import { type EnvelopeOverride, type Outgoing, outgoingEmail, stampEmail } from '../message/outgoing.js';
import { asCompleted } from '../waiting/as-completed.js';
import type { Dispatcher } from './dispatcher.js';
import { readSendOptions } from './send-options.js';
import type { Receipt } from './tally.js';

const FAILURES_PER_TURN = 100;

/** What became of one email of `sendMany`. `index` is its place in the source. */
export type SendResult = { index: number; email: Email | EmailInit } & (
  | { ok: true; receipt: Receipt }
  | { ok: false; error: MailError }
);

export function toOutgoing(dispatcher: Dispatcher, email: Email | EmailInit, envelope?: EnvelopeOverride): Outgoing {
  return outgoingEmail(stampEmail(Email.fieldsOf(email), dispatcher.from), envelope);
}

export async function* sendMany(
  dispatcher: Dispatcher,
  emails: Iterable<Email | EmailInit> | AsyncIterable<Email | EmailInit>,
  options: unknown,
): AsyncGenerator<SendResult> {
  const { signal, ...shared } = readSendOptions(options, true);
  const earlierFatalError = dispatcher.fatalError;
  let failureCount = 0;

  async function start(email: Email | EmailInit, index: number, stop: AbortSignal): Promise<SendResult> {
    dispatcher.checkOpen();
    try {
      const outgoing = toOutgoing(dispatcher, email);
      // A wrong password is tried once, however long the source.
      const { fatalError } = dispatcher;
      if (fatalError && fatalError !== earlierFatalError) throw amend(fatalError, { messageId: outgoing.messageId });
      return { index, email, ok: true, receipt: await dispatcher.submit(outgoing, { ...shared, stop }) };
    } catch (error) {
      // Failures that need no server would otherwise starve timers and sockets, and the caller's signal with them.
      if (++failureCount % FAILURES_PER_TURN === 0) await new Promise((resolve) => setImmediate(resolve));
      return { index, email, ok: false, error: toMailError(error, 'INVALID_MESSAGE', 'Invalid email') };
    }
  }

  yield* asCompleted(emails, {
    signal,
    start,
    get window() {
      return dispatcher.bulkWindow;
    },
  });
}
