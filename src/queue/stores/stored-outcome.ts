// How every store keeps the error of an entry, and makes an outcome of what it has kept.
import { MailError, type MailErrorCode, type MailErrorDetails } from '../../errors/mail-error.js';
import type { QueueOutcome } from '../outcome.js';
import type { Stamp } from '../payloads.js';
import type { Entry } from '../store.js';

export function packError(error: MailError): string {
  // Its own enumerable fields are the public facts, such as `code`, `scope` and `reply`.
  return JSON.stringify(Object.assign({ message: error.message }, error));
}

export function outcomeOf(
  id: string,
  reader: string,
  { status, attempts, error }: Pick<QueueOutcome, 'status' | 'attempts'> & { error: string | null },
): QueueOutcome {
  return { id, ...(reader && { address: reader }), status, attempts, ...(error && { error: unpackError(error) }) };
}

export function entryOf(outcome: QueueOutcome, digest: string, stamp: string, isCancelled: boolean): Entry {
  return { outcome, edition: `${digest}${stamp}`, isCancelled, messageId: messageIdOf(stamp) };
}

export function messageIdOf(stamp: string): string | undefined {
  return (JSON.parse(stamp) as Stamp).messageId;
}

function unpackError(json: string): MailError {
  const { code, message, ...details } = JSON.parse(json) as MailErrorDetails & { code: MailErrorCode; message: string };
  return new MailError(code, message, details);
}
