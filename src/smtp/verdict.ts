import type { Address } from '../address/address.js';
import { amend, MailError, type Reply } from '../errors/mail-error.js';
import type { Connection } from './connection.js';
import { isPositive, refusal, withFix } from './failures.js';
import type { Upload } from './upload.js';

const IN_DOUBT = 'The server had been sent the whole message and may deliver it, so it was not sent again.';

/** Sends all but the end of a message. A server may refuse it unasked before it has all come. */
export async function uploadUpToCommit(connection: Connection, upload: Upload): Promise<void> {
  try {
    await upload.sendAllButTail();
    connection.throwIfRetired();
  } catch (error) {
    throw error instanceof MailError && error.reply ? messageRefused(connection, error.reply) : error;
  }
}

/** After the commit point, anything but a clear yes or a clear no leaves the message in doubt. */
export async function readVerdict(
  connection: Connection,
  verdict: Promise<Reply>,
  recipients: readonly Address[],
): Promise<Reply> {
  let failure: MailError;
  try {
    const reply = await verdict;
    if (isPositive(reply)) return reply;
    failure = messageRefused(connection, reply);
  } catch (error) {
    failure = error as MailError;
  }
  if (failure.code === 'MESSAGE_REJECTED' || failure.code === 'MESSAGE_TOO_LARGE') throw failure;
  connection.retire(failure);
  const inDoubt = recipients.map(({ address }) => address);
  throw amend(failure, { maybeDelivered: true, inDoubt }, withFix(failure.wording, IN_DOUBT));
}

export function messageRefused(connection: Connection, reply: Reply): MailError {
  return refusal('MESSAGE_REJECTED', connection, 'the message', reply);
}
