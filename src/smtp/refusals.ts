import { MailError, type MailErrorCode, type Rejection, type Reply } from '../errors/mail-error.js';
import { formatReply } from '../errors/wording.js';

interface Speaker {
  server: string;
}

const REJECTIONS_IN_MESSAGE = 5;

export function isPositive({ code }: Reply): boolean {
  return code < 300;
}

/** The error for a reply that is not the one hoped for. A 2xx or 3xx in the wrong place is no refusal, but a broken dialogue. */
export function refusal(
  code: MailErrorCode,
  { server }: Speaker,
  what: string,
  reply: Reply,
  hint = hintFor(reply),
): MailError {
  if (reply.code < 400) {
    const message = `${server} gave an answer that does not fit ${what}: ${formatReply(reply)}`;
    return new MailError('PROTOCOL_VIOLATION', message, { retryable: true });
  }
  return new MailError(code, withHint(`${server} refused ${what}: ${formatReply(reply)}`, hint), {
    reply,
    retryable: reply.code < 500,
  });
}

/** The error for a refusal of MAIL or of the message itself, either of which may be about its size. */
export function refusalOrTooLarge(code: MailErrorCode, speaker: Speaker, what: string, reply: Reply): MailError {
  const saysSo = /too (big|large)|\bsize\b/i.test(reply.text);
  const isTooLarge =
    /^5\.(3\.4|2\.3)$/.test(reply.enhancedCode ?? '') || (reply.code === 552 && (saysSo || !reply.enhancedCode));
  if (!isTooLarge) return refusal(code, speaker, what, reply);
  return refusal('MESSAGE_TOO_LARGE', speaker, 'the message', reply, 'Send a link to large files instead.');
}

export function recipientsRefused({ server }: Speaker, rejected: Rejection[], hint?: string): MailError {
  const named = rejected
    .slice(0, REJECTIONS_IN_MESSAGE)
    .map(({ address, reply }) => (reply ? `${address} (${formatReply(reply)})` : address));
  if (rejected.length > named.length) named.push(`${rejected.length - named.length} more in error.rejected`);
  const retryable = rejected.every((rejection) => rejection.retryable);
  const { reply } = rejected.find((rejection) => rejection.retryable === retryable)!;
  const message = withHint(`${server} refused ${named.join(', ')}.`, hint ?? (reply && hintFor(reply)));
  return new MailError('RECIPIENTS_REJECTED', message, { rejected, reply, retryable });
}

/** RFC 5321 §4.5.3.1.10: 452, or 552 from older servers, which is temporary here. */
export function saysTooManyRecipients({ code, enhancedCode, text }: Reply): boolean {
  if (code === 421) return false;
  return Boolean(enhancedCode?.endsWith('.5.3')) || ((code === 452 || code === 552) && /too many rec/i.test(text));
}

/** After some were accepted, those codes need no words to mean it, as long as they do not name another cause. */
export function maySayTooManyRecipients(reply: Reply): boolean {
  const isBare = !reply.enhancedCode && !/quota|full|storage|space|size/i.test(reply.text);
  return saysTooManyRecipients(reply) || ((reply.code === 452 || reply.code === 552) && isBare);
}

/** Adds advice to a sentence that may end in a server's words, with or without a full stop. */
export function withHint(message: string, hint: string | undefined): string {
  return hint ? `${message}${/[.!?]$/.test(message) ? '' : '.'} ${hint}` : message;
}

function hintFor({ code, text }: Reply): string | undefined {
  if (code === 530 && /starttls/i.test(text)) return "The server wants TLS: use security: 'starttls'.";
  if (code === 530 || /authentication (is )?required/i.test(text)) return 'The server wants a login: set auth.';
  if (/relay(ing)? (access )?(denied|not (permitted|allowed))/i.test(text))
    return 'Most servers relay only after a login: check auth.';
  return undefined;
}
