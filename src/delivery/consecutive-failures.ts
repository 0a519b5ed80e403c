// When bulk work should stop. A server's words are only a hint: "authentication required" may be about one mailbox,
// and a server that is set up wrongly may know no user. So what happens to the other readers is the evidence.
import { amend, type MailError } from '../errors/mail-error.js';
import { phrase } from '../errors/wording.js';

/** Each of these has used up its retries, or may have been delivered. */
const MAX_BROKEN_SESSIONS = 5;
const MAX_REFUSALS = 20;
/** Real lists have blocks of dead addresses, so these get more room. */
const MAX_UNKNOWN_USERS = 100;
/** So few failures in a row are likelier to be about their readers than about the server. */
export const FEW_FAILURES = 3;

/** Counts the readers who have failed since the server last accepted a message, however each refusal is worded. */
export class ConsecutiveFailures {
  #count = 0;
  #unknownUsers = 0;
  #brokenSessions = 0;

  /** Returns the reason to stop, if there now is one. Leave out readers who had failed before, or they could stop every run. */
  add(error: MailError): MailError | undefined {
    // A server that dies leaves one message in doubt on each connection, and another server takes the rest.
    if (error.diagnosis.hasStandby) return undefined;
    this.#count++;
    if (error.diagnosis.reason === 'no-such-user') this.#unknownUsers++;
    if (!error.reply && error.scope === 'server') this.#brokenSessions++;
    const refusals = this.#count - this.#unknownUsers;
    if (this.#count < MAX_UNKNOWN_USERS && refusals < MAX_REFUSALS && this.#brokenSessions < MAX_BROKEN_SESSIONS)
      return undefined;
    return amend(
      error,
      {},
      phrase`${this.#count} readers in a row failed, so sending has stopped. The last: ${error.wording}`,
    );
  }
}

/** Whether the failure came before the server saw the recipient or the content, so that every message would meet it. */
export function stopsEverybody({ scope, diagnosis: { step } }: MailError): boolean {
  return scope === 'server' && (step === 'greeting' || step === 'mail');
}

/**
 * Whether a refusal may be recorded as `failed`, once other readers have shown that the server takes mail.
 * One that is worded as a fault of ours never is, because a block or a spent quota can end in the middle of a run.
 */
export function isLasting({ retryable, maybeDelivered, scope, diagnosis }: MailError): boolean {
  return !retryable && !maybeDelivered && scope !== 'server' && diagnosis.reason !== 'mailbox-busy';
}
