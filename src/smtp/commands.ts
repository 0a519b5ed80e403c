import { type Address, wireFormOf } from '../address/address.js';
import { MailError } from '../errors/mail-error.js';
import { phrase, type Wording } from '../errors/wording.js';
import { enforceServerSize } from '../validation/limits.js';
import { USE_STARTTLS } from './failures.js';
import { maxMessageBytesOf, type Session } from './session.js';

/** A request for delivery status notifications (RFC 3461). */
export interface Dsn {
  notify?: 'never' | readonly ('success' | 'failure' | 'delay')[];
  /** How much of the message a notice of failure brings back. */
  return?: 'full' | 'headers';
  /** Comes back in each notice. Up to 100 printable ASCII characters. */
  id?: string;
  /** @internal In place of each recipient's own address, as `rfc822;ann@example.net`. nodemailer's users set it. */
  originalRecipient?: string;
}

export interface Envelope {
  /** `null` is the empty sender of a bounce. */
  from: Address | null;
  to: readonly Address[];
  dsn?: Dsn;
  requireTlsOnRelay?: boolean;
}

/** What MAIL declares about the message. */
interface Declaration {
  size?: number;
  has8BitBody: boolean;
  hasUtf8Header: boolean;
}

export function needsSmtpUtf8(address: Address | null): boolean {
  return address !== null && /[^ -~]/.test(address.local);
}

/** Throws when the message needs something that the server lacks, so that nothing is written for it. */
export function mailCommand(
  session: Session,
  envelope: Envelope,
  { size, has8BitBody, hasUtf8Header }: Declaration,
): string {
  const { from, dsn } = envelope;
  const words = [`MAIL FROM:<${from ? wireFormOf(from) : ''}>`];
  if (size !== undefined && session.extensions.has('SIZE')) {
    enforceServerSize(size, maxMessageBytesOf(session.extensions), session.connection.server);
    words.push(`SIZE=${size}`);
  }
  if (has8BitBody) {
    require8BitMime(session);
    words.push('BODY=8BITMIME');
  }
  if (hasUtf8Header || needsSmtpUtf8(from) || envelope.to.some(needsSmtpUtf8)) {
    requireExtension(
      session,
      'SMTPUTF8',
      'an address with non-ASCII letters before the @, or a header in raw UTF-8,',
      'Use an ASCII address, or another server.',
    );
    words.push('SMTPUTF8');
  }
  if (dsn) {
    requireExtension(session, 'DSN', 'the dsn option', 'Leave it out, or use another server.');
    if (dsn.return) words.push(`RET=${dsn.return === 'full' ? 'FULL' : 'HDRS'}`);
    if (dsn.id) words.push(`ENVID=${xtext(dsn.id)}`);
  }
  if (envelope.requireTlsOnRelay) {
    // REQUIRETLS may be used only inside TLS (RFC 8689 §4.1).
    if (!session.connection.isEncrypted)
      throw extensionMissing(
        'REQUIRETLS',
        phrase`requireTlsOnRelay (REQUIRETLS) needs an encrypted session: use ${USE_STARTTLS} or 'tls'.`,
      );
    requireExtension(session, 'REQUIRETLS', 'requireTlsOnRelay', 'Leave it out, or use another server.');
    words.push('REQUIRETLS');
  }
  return words.join(' ');
}

export function rcptCommand(to: Address, dsn?: Dsn): string {
  const address = wireFormOf(to);
  const command = `RCPT TO:<${address}>`;
  if (!dsn) return command;
  const notify = dsn.notify ? ` NOTIFY=${[dsn.notify].flat().join(',').toUpperCase()}` : '';
  // RFC 3461 §4.2: the original recipient is printable ASCII, in at most 500 characters.
  const original = dsn.originalRecipient ?? (needsSmtpUtf8(to) ? undefined : `rfc822;${address}`);
  return command + notify + (original ? ` ORCPT=${xtext(original)}` : '');
}

export function require8BitMime(session: Session): void {
  requireExtension(session, '8BITMIME', 'a body that is sent as 8bit', 'Encode it as quoted-printable or base64.');
}

function requireExtension({ extensions, connection }: Session, keyword: string, neededBy: string, fix: string): void {
  if (!extensions.has(keyword))
    throw extensionMissing(keyword, `${connection.server} does not offer ${keyword}, which ${neededBy} needs. ${fix}`);
}

/** Other messages can still go, and another server may take this one. */
function extensionMissing(extension: string, message: Wording): MailError {
  return new MailError('UNSUPPORTED', message, { scope: 'message', diagnosis: { reason: 'no-extension', extension } });
}

/** Escapes the value of a DSN parameter (RFC 3461 §4). */
function xtext(text: string): string {
  return text.replace(/[ +=]/g, (char) => `+${char.charCodeAt(0).toString(16).toUpperCase()}`);
}
