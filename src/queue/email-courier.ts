import { amend, type MailError, toMailError } from '../errors/mail-error.js';
import type { Outgoing } from '../message/outgoing.js';
import { Entry, type Result } from '../newsletter/courier.js';
import { stopsEverybody } from '../newsletter/consecutive-failures.js';
import type { Gate } from './gate.js';
import type { RedisLedger } from './redis-ledger.js';

/** What `Courier.deliver` is for a newsletter. An email has no next reader, so what is wrong with the message fails it. */
export async function deliverEmail(
  outgoing: Outgoing,
  gate: Gate,
  ledger: RedisLedger,
  stop: AbortSignal,
): Promise<Result> {
  const address = outgoing.to[0]!;
  const entry = new Entry(ledger, address, ledger.standingOf());
  const wasDeferred = entry.earlier === 'deferred';
  let error: MailError;
  try {
    await gate.submit(outgoing, { stop, hooks: entry });
    return { status: 'sent', tried: { wasDeferred } };
  } catch (thrown) {
    error = withFixForQueue(toMailError(thrown, 'INVALID_MESSAGE', 'Cannot send the message'));
  }
  if (error.maybeDelivered) return { status: 'inDoubt', error, tried: { wasDeferred } };
  if (entry.failure || error.code === 'ABORTED') return { stop: entry.failure ?? error };
  if (stopsEverybody(error)) return { stop: error };
  // What is wrong with the email itself, or too much for this server, is known without asking other messages.
  return { status: !error.reply && !error.retryable ? 'failed' : 'deferred', error, tried: { wasDeferred } };
}

/** The mailer advises `allowPartial`, which a queue does not heed. */
function withFixForQueue(error: MailError): MailError {
  const fix = 'enqueue an email for each: a queue sends to all recipients or none';
  return amend(
    error,
    {},
    error.wording.with(({ name }) => (name === 'allowPartial' ? fix : undefined)),
  );
}
