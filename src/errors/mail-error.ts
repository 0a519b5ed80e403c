/** One answer from the server. `text` holds every line, joined by `\n`, without the codes. */
export interface Reply {
  code: number;
  /** The RFC 3463 status, such as `5.1.1`. */
  enhancedCode: string | undefined;
  text: string;
}

/** A recipient who certainly does not have the message. */
export interface Rejection {
  address: string;
  /** Missing when the server never answered about this recipient. */
  reply: Reply | undefined;
  retryable: boolean;
}

/** What went wrong. The list may grow. */
export type MailErrorCode =
  | 'INVALID_OPTIONS'
  | 'INVALID_ADDRESS'
  | 'INVALID_MESSAGE'
  | 'INVALID_INPUT'
  | 'FILE_UNREADABLE'
  | 'LIMIT_EXCEEDED'
  | 'CONNECTION_FAILED'
  | 'CONNECTION_LOST'
  | 'TIMEOUT'
  | 'TLS_FAILED'
  | 'AUTH_FAILED'
  | 'UNSUPPORTED'
  | 'PROTOCOL_VIOLATION'
  | 'SENDER_REJECTED'
  | 'RECIPIENTS_REJECTED'
  | 'MESSAGE_REJECTED'
  | 'MESSAGE_TOO_LARGE'
  | 'ABORTED'
  | 'CLOSED'
  | 'TOKEN_INVALID'
  | 'TOKEN_EXPIRED';

export interface Issue {
  field: string;
  message: string;
}

export interface MailErrorDetails {
  retryable?: boolean;
  maybeDelivered?: boolean;
  reply?: Reply;
  rejected?: Rejection[];
  inDoubt?: string[];
  messageId?: string;
  issues?: Issue[];
  cause?: unknown;
}

/**
 * Everything that postwire throws.
 *
 * @example
 * catch (error) { if (error instanceof MailError && error.retryable) await sendLater(email); }
 */
export class MailError extends Error {
  readonly code: MailErrorCode;
  /** The message was certainly not sent, and the same call may work later. */
  readonly retryable: boolean;
  /** The server may have the message, so sending it again may deliver it twice. Never `retryable`. */
  readonly maybeDelivered: boolean;
  /** The server's refusal, if there was one. */
  declare readonly reply?: Reply;
  declare readonly rejected?: Rejection[];
  /** With `maybeDelivered`: who may have the message. */
  declare readonly inDoubt?: string[];
  declare readonly messageId?: string;
  /** Every problem of a bad input. */
  declare readonly issues?: Issue[];

  static {
    this.prototype.name = 'MailError';
  }

  constructor(code: MailErrorCode, message: string, details: MailErrorDetails = {}) {
    const { cause, retryable = false, maybeDelivered = false, ...facts } = details;
    super(message, cause === undefined ? undefined : { cause });
    this.code = code;
    this.retryable = retryable && !maybeDelivered;
    this.maybeDelivered = maybeDelivered;
    Object.assign(this, Object.fromEntries(Object.entries(facts).filter(([, value]) => value !== undefined)));
  }
}

/** A copy with more facts. One failure often reaches many messages, so it is never changed in place. */
export function amend(error: MailError, details: MailErrorDetails, message = error.message): MailError {
  const { retryable, maybeDelivered, reply, rejected, inDoubt, messageId, issues, cause } = error;
  const before = { retryable, maybeDelivered, reply, rejected, inDoubt, messageId, issues, cause };
  return new MailError(error.code, message, { ...before, ...details });
}

/** Passes a `MailError` through, and wraps anything else as `code` with `context` before its message. */
export function toMailError(error: unknown, code: MailErrorCode, context: string): MailError {
  return error instanceof MailError ? error : new MailError(code, `${context}: ${messageOf(error)}`, { cause: error });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system error, such as `ENOENT`. */
export function systemCodeOf(error: unknown): string | undefined {
  return error instanceof Object && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}
