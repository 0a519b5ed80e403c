import type { Readable } from 'node:stream';
import { isRecord } from '../checking/input.js';
import { MailError } from '../errors/mail-error.js';
import { readSendOptions, type SendSettings } from '../mailer/send-options.js';

/** nodemailer takes these from a message, or else from its envelope. */
interface Requests {
  dsn?: unknown;
  requireTLSExtensionEnabled?: unknown;
}

/** What nodemailer hands to a transport, as far as we use it. */
export interface Mail {
  data: Requests & { envelope?: unknown; auth?: unknown; signal?: unknown };
  message: {
    getEnvelope(): Requests & { from: string | false; to: string[] };
    getHeader(name: string): unknown;
    messageId(): string;
    createReadStream(): Readable;
  };
}

const RETURNS: Record<string, string> = { hdrs: 'headers', body: 'full' };

/** The fields of a message that are for the transport, as our options. */
export function readMailOptions({ data, message }: Mail): SendSettings {
  if (data.auth) {
    const problem = 'A message cannot bring its own auth. Make one postwireTransport for each login.';
    throw new MailError('INVALID_OPTIONS', problem);
  }
  const envelope = message.getEnvelope();
  const notices = data.dsn || envelope.dsn || undefined;
  const dsn = isRecord(notices) ? notices : undefined;
  const settings = readSendOptions({
    signal: data.signal ?? undefined,
    dsn: dsn ? toDsn(dsn) : notices,
    requireTlsOnRelay: Boolean(data.requireTLSExtensionEnabled || envelope.requireTLSExtensionEnabled),
  });
  const original = dsn?.recipient || dsn?.orcpt;
  return original ? { ...settings, dsn: { ...settings.dsn, originalRecipient: readOriginal(original) } } : settings;
}

/** nodemailer has two names for each field, takes either case, and reads an empty value as none. */
function toDsn(dsn: Record<string, unknown>): Record<string, unknown> {
  const word = (value: unknown): unknown => (typeof value === 'string' ? value.trim().toLowerCase() : value);
  const given = typeof dsn.notify === 'string' && dsn.notify ? dsn.notify.split(',') : dsn.notify || [];
  const notify = [given].flat().map(word);
  const returned = word(dsn.ret || dsn.return || undefined);
  const id = dsn.envid || dsn.id || undefined;
  return {
    notify: notify.length === 0 ? undefined : notify.every((each) => each === 'never') ? 'never' : notify,
    return: typeof returned === 'string' && Object.hasOwn(RETURNS, returned) ? RETURNS[returned] : returned,
    id: typeof id === 'number' ? String(id) : id,
  };
}

/** RFC 3461 §4.2. */
function readOriginal(value: unknown): string {
  if (typeof value === 'string' && /^[ -~]{1,490}$/.test(value)) return value.includes(';') ? value : `rfc822;${value}`;
  const issue = { field: 'dsn.recipient', message: 'must be an address in printable ASCII' };
  throw new MailError('INVALID_OPTIONS', `Invalid options: ${issue.field}: ${issue.message}`, { issues: [issue] });
}
