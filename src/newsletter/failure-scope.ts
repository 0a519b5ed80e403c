import type { Address } from '../address/address.js';
import type { MailError, MailErrorCode, Reply } from '../errors/mail-error.js';
import { classifyReply, isAboutRecipient, type ReplyKind } from '../smtp/classify.js';
import { needsSmtpUtf8 } from '../smtp/commands.js';

/**
 * Whom a failure to send is evidence about.
 * - `reader`: this one alone.
 * - `run`: us, the server or the message, so the next reader would fare no better.
 * - `route`: us, by its words, though a server also says it of one domain that it will not serve.
 * - `unknown`: only the readers that follow can tell.
 */
export type Scope = 'reader' | 'run' | 'route' | 'unknown';

const BROKEN_SESSION: MailErrorCode[] = ['CONNECTION_LOST', 'TIMEOUT', 'PROTOCOL_VIOLATION'];
const UNDECIDED: ReplyKind[] = ['unclear', 'temporary', 'greylisted', 'rate-limited'];

export function scopeOf(error: MailError, reader: Address): { scope: Scope; isTemporary: boolean } {
  const { code, reply, retryable } = error;
  if (reply && (code === 'RECIPIENTS_REJECTED' || code === 'MESSAGE_REJECTED')) {
    const kind = classifyReply(reply, code === 'RECIPIENTS_REJECTED' ? 'rcpt' : 'data');
    if (couldMeanOurAccount(kind, reply)) return { scope: 'unknown', isTemporary: retryable };
    if (isAboutRecipient(kind)) return { scope: 'reader', isTemporary: retryable || kind === 'mailbox-busy' };
    if (UNDECIDED.includes(kind)) return { scope: 'unknown', isTemporary: retryable || kind !== 'unclear' };
    const isRoute = code === 'RECIPIENTS_REJECTED' && (kind === 'blocked' || kind === 'relay-denied');
    return { scope: isRoute ? 'route' : 'run', isTemporary: true };
  }
  // The server lacks SMTPUTF8, which only this address needs.
  if (code === 'UNSUPPORTED' && /SMTPUTF8/.test(error.message) && needsSmtpUtf8(reader)) {
    return { scope: 'reader', isTemporary: false };
  }
  return { scope: BROKEN_SESSION.includes(code) && retryable ? 'unknown' : 'run', isTemporary: true };
}

/** From a relay, a bare "Quota exceeded" or "Account suspended" is as often about the sender as about the recipient. */
function couldMeanOurAccount(kind: ReplyKind, { enhancedCode = '', text }: Reply): boolean {
  if (kind !== 'mailbox-full' && kind !== 'disabled') return false;
  return !/^\d\.[12]\./.test(enhancedCode) && /quota|account/i.test(text) && !/mail ?box|inbox/i.test(text);
}

/** Whether the server's refusal would meet any other message from this account too. */
export function isAboutAccount({ code, reply, retryable }: MailError): boolean {
  if (!reply) return false;
  const stage = code === 'RECIPIENTS_REJECTED' ? 'rcpt' : code === 'SENDER_REJECTED' ? 'mail' : 'data';
  const kind = classifyReply(reply, stage);
  // 452 is "too many recipients", and a lasting "too many" after the content may be about its headers or parts.
  const isThrottled = kind === 'rate-limited' && (stage === 'mail' || (retryable && reply.code !== 452));
  return reply.code === 421 || isThrottled || kind === 'quota-spent' || kind === 'login-required';
}
