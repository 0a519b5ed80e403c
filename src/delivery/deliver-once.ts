// Sends a message at most once, even across a crash, by keeping a durable log in step with the SMTP dialogue:
//
//   claim    just before the commit point, the log notes that the message is about to go
//   send     the last byte is written
//   record   the server's verdict replaces the claim
//
// A claim without a verdict reads as `inDoubt`, and is never sent again unasked. A newsletter's journal and the queue's
// stores both implement the log. consecutive-failures.ts says when bulk work should stop or pause.
import type { Address } from '../address/address.js';
import { MailError, type Reply, toMailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/wording.js';
import type { BulkSender } from '../mailer/scheduler.js';
import type { Outgoing } from '../message/outgoing.js';
import type { Hooks } from '../relay/request.js';
import { stopsEverybody } from './consecutive-failures.js';

/**
 * What is known about a message once the server has been tried.
 * - `sent`: the server accepted it.
 * - `deferred`: certainly not sent, and to be tried again.
 * - `failed`: certainly not sent, and given up.
 * - `inDoubt`: the server may have it.
 */
export type DeliveryStatus = 'sent' | 'failed' | 'deferred' | 'inDoubt';

/** What is known about a try, besides its status. */
export interface DeliveryDetails {
  messageId?: string;
  /** This is the server's acceptance. A refusal is in the error. */
  reply?: Reply;
  error?: MailError;
}

type Eventually<T> = T | Promise<T>;

/** The record of who has one mailing, by `Address.key`. A method that throws stops the sending. */
export interface DeliveryLog {
  /** Returns `undefined` for a reader who has not been tried. */
  statusOf(key: string): Eventually<DeliveryStatus | undefined>;
  /** Notes that the message is about to pass its commit point. If somebody else got there first, it returns their status. */
  claim(key: string, messageId: string): Eventually<DeliveryStatus | undefined>;
  /**
   * Records an outcome, which ends our claim. `isClaimed` is false when the server refused before the commit point,
   * and the outcome must then not replace somebody else's claim or `sent`.
   */
  record(key: string, outcome: { status: DeliveryStatus; isClaimed: boolean } & DeliveryDetails): Eventually<void>;
}

/** The log for `journal: false`. */
export const NO_LOG: DeliveryLog = { statusOf: () => undefined, claim: () => undefined, record: () => {} };

/** What came of the turn of one reader or one queued email. */
export interface DeliveryResult extends DeliveryDetails {
  /** There is no status when the message was left unsent for the reason in `stop`. */
  status?: DeliveryStatus | 'alreadySent' | 'suppressed';
  /** Why nobody more should be sent to for now. */
  stop?: MailError;
  /** Present only if the server was tried. `wasRefusedBefore` is about an earlier run or job. */
  tried?: { wasRefusedBefore: boolean };
}

interface Delivery {
  outgoing: Outgoing;
  log: DeliveryLog;
  /** The recipient under whose key the log keeps this message. */
  address: Address;
  /** What the log said before this try. */
  earlier: DeliveryStatus | undefined;
  /** After it fires nothing more is committed, but a verdict that is owed is waited for. */
  stop?: AbortSignal;
}

const STATUS_OF_VERDICT = { accepted: 'sent', inDoubt: 'inDoubt', refused: 'deferred', withdrawn: 'deferred' } as const;

/** Never rejects. A refusal is only ever `deferred` here, because it takes other readers to show whom it was about. */
export async function deliverOnce(sender: Pick<BulkSender, 'submit'>, delivery: Delivery): Promise<DeliveryResult> {
  const { outgoing, log, address, earlier, stop } = delivery;
  const tried = { wasRefusedBefore: earlier === 'deferred' || earlier === 'failed' };
  const { messageId } = outgoing;
  let logError: MailError | undefined;
  let othersStatus: DeliveryStatus | undefined;
  const record = async (
    status: DeliveryStatus,
    isClaimed: boolean,
    error?: MailError,
    reply?: Reply,
  ): Promise<void> => {
    try {
      await log.record(address.key, { status, isClaimed, messageId, reply, error });
    } catch (thrown) {
      logError = logFailure(thrown);
    }
  };
  const hooks: Hooks = {
    async beforeCommit() {
      try {
        othersStatus = await log.claim(address.key, messageId);
      } catch (thrown) {
        logError = logFailure(thrown);
      }
      if (logError || othersStatus) throw new MailError('ABORTED', 'The message could not be claimed.');
    },
    afterVerdict: (verdict) =>
      record(STATUS_OF_VERDICT[verdict.outcome], true, verdict.error, verdict.error ? undefined : verdict.reply),
  };

  let error: MailError;
  try {
    const { reply } = await sender.submit(outgoing, { stop, hooks });
    return { status: 'sent', messageId, reply, stop: logError, tried };
  } catch (thrown) {
    error = toMailError(thrown, 'INVALID_MESSAGE', 'Cannot send the message');
  }
  if (error.maybeDelivered) return { status: 'inDoubt', messageId, error, stop: logError, tried };
  if (logError) return { stop: logError };
  if (othersStatus) return resultOfEarlier(othersStatus, address);
  if (error.scope === 'caller' || stopsEverybody(error)) return { stop: error };
  await record('deferred', false, error);
  return logError ? { stop: logError } : { status: 'deferred', messageId, error, tried };
}

/** The result for a reader who is not tried, because the log already has this status. */
export function resultOfEarlier(status: DeliveryStatus, { address }: Address): DeliveryResult {
  if (status === 'sent') return { status: 'alreadySent' };
  if (status === 'failed') {
    const message = phrase`The server refused ${address} in an earlier run. To try again, use ${term('retryFailed')}.`;
    return { status, error: new MailError('RECIPIENTS_REJECTED', message, { scope: 'recipient' }) };
  }
  const message = phrase`An earlier run may have delivered it to ${address}. To risk a second copy, use ${term('resendInDoubt')}.`;
  return {
    status: 'inDoubt',
    error: new MailError('CONNECTION_LOST', message, { maybeDelivered: true, inDoubt: [address] }),
  };
}

export function logFailure(error: unknown): MailError {
  return toMailError(error, 'CONNECTION_FAILED', 'Cannot keep the record of who was sent to');
}
