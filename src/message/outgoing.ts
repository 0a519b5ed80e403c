import { Address } from '../address/address.js';
import type { SigningKey } from '../dkim/keys.js';
import { MailError } from '../errors/mail-error.js';
import { phrase, term, type Wording } from '../errors/wording.js';
import type { Content } from '../wire/content.js';
import type { EmailFields, StampedEmail } from './email-fields.js';
import { createMessageId } from './header-values.js';

/** A message as it waits for its turn: who it is for, and how to make its bytes. */
export interface Outgoing {
  messageId: string;
  /** `null` is the empty sender of a bounce. */
  from: Address | null;
  to: readonly Address[];
  /** Composing may wait for a disk or a Blob, so it needs a deadline. */
  hasAttachments?: boolean;
  compose(keys: readonly SigningKey[]): Promise<Content>;
}

/** What a caller puts in place of the envelope that the message implies. */
export interface EnvelopeOverride {
  from?: Address | null;
  to?: readonly Address[];
}

let composer: typeof import('./compose.js') | undefined;

export function missingField(field: string, problem: Wording): MailError {
  const issues = [{ field, message: String(problem) }];
  return new MailError('INVALID_MESSAGE', phrase`Invalid email: ${term(field)}: ${problem}`, { issues });
}

export function stampEmail(fields: EmailFields, defaultFrom?: Address): StampedEmail {
  const from = fields.from ?? defaultFrom;
  if (!from) throw missingField('from', 'is required; set it on the email, or as the "from" option of the Mailer');
  return {
    ...fields,
    from,
    date: fields.date ?? new Date().toISOString(),
    messageId: fields.messageId ?? createMessageId(from),
  };
}

/** Fails if `reading` takes longer than `timeoutMs`, so that a hung network disk cannot hold up the mail behind it. */
export function withReadDeadline<T>(reading: Promise<T>, timeoutMs: number): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      const fix = phrase`Check the disk or Blob that it comes from, or raise ${term('timeouts', 'timeouts.commandMs')}.`;
      reject(new MailError('FILE_UNREADABLE', phrase`An attachment was not read within ${timeoutMs} ms. ${fix}`));
    }, timeoutMs);
    void reading.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** The composer loads on first use, which keeps `import 'postwire'` quick. */
export async function composeEmail(
  email: StampedEmail,
  keys: readonly SigningKey[],
  boundary?: string,
): Promise<Content> {
  composer ??= await import('./compose.js');
  return composer.compose(email, keys, boundary);
}

export function outgoingEmail(email: StampedEmail, envelope: EnvelopeOverride = {}): Outgoing {
  const sender = email.returnPath === undefined ? (email.sender ?? email.from) : Address.parse(email.returnPath);
  return {
    messageId: email.messageId,
    from: envelope.from === undefined ? sender : envelope.from,
    to: envelope.to ?? (email.cc.length + email.bcc.length === 0 ? email.to : [...email.to, ...email.cc, ...email.bcc]),
    hasAttachments: email.attachments.length > 0,
    compose: (keys) => composeEmail(email, keys),
  };
}
