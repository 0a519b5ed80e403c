import { amend, MailError, type Rejection } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import type { MailerSettings } from '../mailer/options.js';
import { readSendOptions } from '../mailer/send-options.js';
import { type NodemailerError, recipientError, toNodemailerError } from './errors.js';
import type { Mail } from './mail.js';

type Address = NonNullable<MailerSettings['from']>;

/** nodemailer's envelope as addresses that we can send to, and the way back to its own spelling and order. */
export class Envelope {
  readonly asGiven: { from: string; to: string[] };
  readonly from: Address | null;
  readonly #recipients: Map<string, Address | MailError>;

  constructor({ data, message }: Mail, defaultFrom: Address | undefined) {
    const { from, to } = message.getEnvelope();
    const namesSender = Boolean(data.envelope || message.getHeader('From') || message.getHeader('Sender'));
    const sender = !namesSender && defaultFrom ? defaultFrom : from ? readAddress(from) : null;
    if (sender instanceof MailError) throw sender;
    this.from = sender;
    this.asGiven = { from: sender === defaultFrom ? sender.address : from || '', to: [...to] };
    this.#recipients = new Map(to.map((text) => [text, readAddress(text)]));
  }

  /** nodemailer leaves a malformed recipient for the server to refuse, so one does not hold up the others. */
  sendableRecipients(allowPartial: boolean): Address[] {
    const all = [...this.#recipients.values()];
    const sendable = all.filter((each): each is Address => !(each instanceof MailError));
    const problem = all.find((each) => each instanceof MailError);
    if (problem && (!allowPartial || sendable.length === 0)) throw amend(problem, { rejected: [] });
    return sendable;
  }

  /** Those of the given recipients whom `addresses` lists. */
  among(addresses: readonly string[]): string[] {
    const listed = new Set(addresses);
    return [...this.#recipients]
      .filter(([, each]) => !(each instanceof MailError) && listed.has(each.address))
      .map(([text]) => text);
  }

  /** The refused and the malformed recipients. */
  rejections(refused: readonly Rejection[]): { rejected: string[]; rejectedErrors: NodemailerError[] } {
    const byAddress = new Map(refused.map((rejection) => [rejection.address, rejection]));
    const rejectedErrors = [...this.#recipients].flatMap(([recipient, each]) => {
      if (each instanceof MailError) return [Object.assign(toNodemailerError(each), { recipient })];
      const rejection = byAddress.get(each.address);
      return rejection ? [recipientError(recipient, rejection)] : [];
    });
    return { rejected: rejectedErrors.map(({ recipient }) => recipient!), rejectedErrors };
  }
}

function readAddress(text: string): Address | MailError {
  try {
    return readSendOptions({ envelope: { to: [text] } }).envelope!.to![0]!;
  } catch (error) {
    const reason = (error as MailError).issues?.[0]?.message ?? `${quote(text)} is not an address.`;
    return new MailError('INVALID_ADDRESS', reason);
  }
}
