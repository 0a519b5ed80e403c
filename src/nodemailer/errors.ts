import {
  formatReply,
  type MailError,
  type MailErrorCode,
  type Rejection,
  type Reply,
  systemCodeOf,
} from '../errors/mail-error.js';

/** An error with nodemailer's fields, and what postwire knows besides. */
export interface NodemailerError extends Error {
  /** nodemailer's code, such as `EAUTH` or `EENVELOPE`. postwire's is `cause.code`. */
  code: string;
  command: string;
  /** The server's refusal, as it was sent. */
  response?: string;
  responseCode?: number;
  permanent?: boolean;
  /** The code of the system error behind it, such as `ECONNREFUSED`. */
  originalCode?: string;
  /** In `rejectedErrors`: whom this one is about. */
  recipient?: string;
  rejected?: string[];
  rejectedErrors?: NodemailerError[];
  /** The server may have the message, so sending it again may deliver it twice. Never `retryable`. */
  maybeDelivered: boolean;
  /** The message was certainly not sent, and the same call may work later. */
  retryable: boolean;
  /** With `maybeDelivered`: who may have the message. */
  inDoubt?: string[];
  messageId?: string;
  cause?: MailError;
}

type Kind = readonly [code: string, command: string];

const KINDS: Partial<Record<MailErrorCode, Kind>> = {
  INVALID_OPTIONS: ['ECONFIG', 'API'],
  INVALID_ADDRESS: ['EENVELOPE', 'API'],
  FILE_UNREADABLE: ['ESTREAM', 'API'],
  CONNECTION_FAILED: ['ESOCKET', 'CONN'],
  CONNECTION_LOST: ['ECONNECTION', 'CONN'],
  TIMEOUT: ['ETIMEDOUT', 'CONN'],
  TLS_FAILED: ['ETLS', 'STARTTLS'],
  AUTH_FAILED: ['EAUTH', 'AUTH'],
  UNSUPPORTED: ['EENVELOPE', 'MAIL FROM'],
  PROTOCOL_VIOLATION: ['EPROTOCOL', 'CONN'],
  SENDER_REJECTED: ['EENVELOPE', 'MAIL FROM'],
  RECIPIENTS_REJECTED: ['EENVELOPE', 'RCPT TO'],
  MESSAGE_REJECTED: ['EMESSAGE', 'DATA'],
  MESSAGE_TOO_LARGE: ['EMESSAGE', 'DATA'],
  ABORTED: ['EABORT', 'API'],
  CLOSED: ['ECONNECTION', 'API'],
};
const ABOUT_ENVELOPE = /^(envelope|dsn)\b/;

export function toNodemailerError(error: MailError): NodemailerError {
  const { maybeDelivered, retryable, inDoubt, messageId } = error;
  const [code, command] = kindOf(error);
  const originalCode = code === 'EABORT' ? undefined : systemCodeOf(error.cause);
  const translated = Object.assign(new Error(error.message, { cause: error }) as Error & { cause: MailError }, {
    code,
    command,
    ...replyFields(decidingReply(error)),
    ...(originalCode && { originalCode }),
    maybeDelivered,
    retryable,
    ...(inDoubt && { inDoubt }),
    ...(messageId && { messageId }),
  });
  if (code === 'EABORT') translated.name = 'AbortError';
  return translated;
}

/** Makes an item of nodemailer's `rejectedErrors`. */
export function recipientError(recipient: string, { reply, retryable }: Rejection): NodemailerError {
  const message = reply ? `${recipient} was refused: ${formatReply(reply)}` : `The message did not reach ${recipient}.`;
  const fields = { code: 'EENVELOPE', command: 'RCPT TO', ...replyFields(reply), maybeDelivered: false, retryable };
  return Object.assign(new Error(message) as Omit<Error, 'cause'>, fields, { recipient });
}

/** A reply as it came over the wire. */
export function responseOf({ code, enhancedCode, text }: Reply): string {
  const lines = text.split('\n');
  const prefix = enhancedCode ? `${enhancedCode} ` : '';
  return lines.map((line, at) => `${code}${at < lines.length - 1 ? '-' : ' '}${prefix}${line}`.trimEnd()).join('\n');
}

/** Of several refused recipients, nodemailer reports the first who may be tried again, or else the last. */
function decidingReply({ code, rejected, retryable, reply }: MailError): Reply | undefined {
  if (code !== 'RECIPIENTS_REJECTED') return reply;
  const alike = rejected?.filter((rejection) => rejection.retryable === retryable);
  return alike?.at(retryable ? 0 : -1)?.reply ?? reply;
}

function replyFields(reply: Reply | undefined): Pick<NodemailerError, 'response' | 'responseCode' | 'permanent'> {
  if (!reply) return {};
  // To nodemailer, a 503 says only that the dialogue was out of step.
  return { response: responseOf(reply), responseCode: reply.code, permanent: reply.code >= 500 && reply.code !== 503 };
}

/** nodemailer names an error by where it came from, which here and there cuts across our codes. */
function kindOf({ code, cause, reply, issues, diagnosis }: MailError): Kind {
  const systemCode = systemCodeOf(cause);
  if (code === 'CONNECTION_FAILED' && reply) return ['EPROTOCOL', 'CONN'];
  if (code === 'CONNECTION_FAILED' && /^(ENOTFOUND|EAI_\w+)$/.test(systemCode ?? '')) return ['EDNS', 'CONN'];
  if ((code === 'CONNECTION_LOST' || code === 'TLS_FAILED') && systemCode) return ['ESOCKET', 'CONN'];
  if (diagnosis.extension === 'REQUIRETLS') return ['EREQUIRETLS', 'MAIL FROM'];
  if (issues?.some(({ field }) => field === 'to' || ABOUT_ENVELOPE.test(field))) return ['EENVELOPE', 'API'];
  return KINDS[code] ?? ['EMESSAGE', 'API'];
}
