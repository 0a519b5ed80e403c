import { amend, type MailError, toMailError } from '../errors/mail-error.js';
import type { Outgoing } from '../message/outgoing.js';
import { Entry, type Result } from '../newsletter/courier.js';
import { scopeOf } from '../newsletter/failure-scope.js';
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
  if (error.maybeDelivered) return { status: 'inDoubt', error, tried: { scope: 'unknown', wasDeferred } };
  if (entry.failure || error.code === 'ABORTED') return { stop: entry.failure ?? error };
  const { scope, isTemporary } = scopeOf(error, address);
  const mayBeAboutUs = scope === 'route' || (scope === 'run' && error.reply && error.code !== 'MESSAGE_TOO_LARGE');
  if (mayBeAboutUs) return { status: 'deferred', error, tried: { scope: 'route', wasDeferred } };
  const status = (scope === 'run' ? error.retryable : isTemporary) ? 'deferred' : 'failed';
  return { status, error, tried: { scope, wasDeferred } };
}

/** The mailer advises `allowPartial`, which a queue does not heed. */
function withFixForQueue(error: MailError): MailError {
  const fix = 'A queue sends to all recipients or none, so enqueue an email for each.';
  const message = error.message.replace(/To send [^.]*, set allowPartial: true\./, fix);
  return message === error.message ? error : amend(error, {}, message);
}
