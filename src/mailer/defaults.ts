// The `defaults` option: fields that lie under those of each email.
import { MailError } from '../errors/mail-error.js';
import { type EmailFields, readEmailFields } from '../message/email-fields.js';
import type { Input } from '../validation/input.js';

const NAMES = ['replyTo', 'returnPath', 'sender', 'headers'] as const;

export type EmailDefaults = Pick<EmailFields, (typeof NAMES)[number]>;

export function readEmailDefaults(options: Input): EmailDefaults | undefined {
  const input = options.object('defaults', {
    known: NAMES,
    foreign: { from: 'use the option "from", beside "defaults"' },
  });
  if (!input) return undefined;
  try {
    return readEmailFields(Object.fromEntries(NAMES.map((name) => [name, input.raw(name)])));
  } catch (error) {
    if (!(error instanceof MailError) || !error.issues) throw error;
    input.adopt(error);
    return undefined;
  }
}

export function withDefaults(email: EmailFields, defaults: EmailDefaults | undefined): EmailFields {
  if (!defaults) return email;
  const ownNames = Object.keys(email.headers).map((name) => name.toLowerCase());
  const headers = Object.entries(defaults.headers).filter(([name]) => !ownNames.includes(name.toLowerCase()));
  return {
    ...email,
    replyTo: email.replyTo.length > 0 ? email.replyTo : defaults.replyTo,
    returnPath: email.returnPath ?? defaults.returnPath,
    sender: email.sender ?? defaults.sender,
    headers: { ...Object.fromEntries(headers), ...email.headers },
  };
}
