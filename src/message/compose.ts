import { type Address, wireFormOf } from '../address/address.js';
import type { SigningKey } from '../dkim/keys.js';
import { sign } from '../dkim/sign.js';
import { foldField, phraseTokens, roomAfter, textTokens } from '../encoding/header-text.js';
import { MailError } from '../errors/mail-error.js';
import { bytesOf, type Content, sizeOf } from '../wire/content.js';
import { toCrlf } from '../wire/lines.js';
import { enforceMessageSize, toContent } from '../wire/ready-message.js';
import type { Attachment } from './attachment.js';
import { calendarMethodOf, contentOf } from './body.js';
import { boundaryAtDepth, randomBoundary } from './content-type.js';
import type { EmailFields, StampedEmail } from './email-fields.js';
import { formatCustomHeaders, formatDate, formatListId, formatListUnsubscribe } from './header-values.js';
import {
  attachmentPart,
  attachUnusedInline,
  type EmailParts,
  INVITATION_NAME,
  invitationFilePart,
  joinParts,
  leavesOf,
  type MimePart,
  textPart,
} from './mime-parts.js';

const EMPTY_LINE = Buffer.from('\r\n');

let converter: typeof import('./text/html-to-text.js') | undefined;

export async function compose(email: StampedEmail, keys: readonly SigningKey[], boundary?: string): Promise<Content> {
  const parts = await encodeParts(email);
  if (boundary !== undefined) await checkBoundary(parts, boundary);
  return composeParts(email, parts, keys, boundary);
}

/** The cheap half of composing, for parts that many emails share. */
export async function composeParts(
  email: StampedEmail,
  parts: EmailParts,
  keys: readonly SigningKey[],
  boundary?: string,
): Promise<Content> {
  return sign(assemble(email, parts, boundary), keys);
}

/** The costly half of composing. Its result does not depend on the email's header. */
export async function encodeParts(email: EmailFields): Promise<EmailParts> {
  const { html, calendar } = email;
  const [inline, attached]: [MimePart[], MimePart[]] = [[], []];
  let attachedBytes = 0;
  for (const attachment of email.attachments) {
    const part = await attachmentPart(attachment);
    enforceMessageSize((attachedBytes += sizeOf(part.body)));
    (attachment.cid ? inline : attached).push(part);
  }
  if (calendar !== undefined && !email.attachments.some((attachment) => isInvitation(attachment, calendar)))
    attached.push(invitationFilePart(calendar));
  let text = email.text === false ? undefined : email.text;
  if (email.text === undefined && html !== undefined) {
    converter ??= await import('./text/html-to-text.js');
    // A reader that prefers text would show an empty part in place of the pictures.
    text = converter.htmlToText(contentOf(html)) || undefined;
  }
  if (html === undefined && calendar === undefined && email.alternatives.length === 0) text ??= '';
  const parts = {
    text: text === undefined ? undefined : textPart('text/plain', text),
    alternatives: email.alternatives.map((alternative) => textPart(alternative.contentType, alternative)),
    html: html === undefined ? undefined : textPart('text/html', html),
    calendar: calendar === undefined ? undefined : calendarPart(calendar),
    inline,
    attached,
  };
  return html === undefined ? parts : attachUnusedInline(parts, [html, ...email.alternatives].map(contentOf));
}

/** Whether the caller has attached the invitation already. */
function isInvitation({ filename, contentType, source }: Attachment, calendar: string): boolean {
  if (filename?.toLowerCase() === INVITATION_NAME) return true;
  const isCalendar = /^(?:text\/calendar|application\/ics)/.test(contentType);
  return isCalendar && Buffer.isBuffer(source) && toCrlf(source.toString()).trim() === toCrlf(calendar).trim();
}

/** Puts an email's header on encoded parts, unsigned. The bodies and attachments of `email` are not looked at. */
export function assemble(email: StampedEmail, parts: EmailParts, boundary = randomBoundary()): Content {
  const root = joinParts(parts, boundary);
  return toContent(
    Buffer.from(formatHeader(email) + root.header),
    [EMPTY_LINE, ...root.body],
    root.encoding === '8bit',
  );
}

function calendarPart(calendar: string): MimePart {
  const method = calendarMethodOf(calendar);
  return textPart(method ? `text/calendar; method=${method}` : 'text/calendar', calendar);
}

/** Only a part that is not encoded can clash: quoted-printable escapes a hyphen that starts a line, and base64 has none. */
async function checkBoundary(parts: EmailParts, boundary: string): Promise<void> {
  for (const part of leavesOf(parts).filter(({ encoding }) => encoding.endsWith('bit'))) {
    const body = await bytesOf(part.body);
    if ([0, 1, 2].some((depth) => body.includes(`--${boundaryAtDepth(boundary, depth)}`))) {
      throw new MailError(
        'INVALID_OPTIONS',
        'The boundary occurs in the content of the email. Choose another, or leave it out.',
      );
    }
  }
}

const PRIORITY_FIELDS = {
  high: 'X-Priority: 1 (Highest)\r\nImportance: high\r\n',
  normal: '',
  low: 'X-Priority: 5 (Lowest)\r\nImportance: low\r\n',
};

/** Every field of a message but those of its content. */
function formatHeader(email: StampedEmail): string {
  const { subject, inReplyTo, listId, listUnsubscribe } = email;
  // RFC 5322 §3.6.4: the parent goes last.
  const references = inReplyTo ? [...email.references.filter((id) => id !== inReplyTo), inReplyTo] : email.references;
  return [
    formatAddressField('From', [email.from]),
    email.sender && formatAddressField('Sender', [email.sender]),
    email.to.length + email.cc.length > 0 ? formatAddressField('To', email.to) : 'To: undisclosed-recipients:;\r\n',
    formatAddressField('Cc', email.cc),
    formatAddressField('Reply-To', email.replyTo),
    subject !== undefined && foldField('Subject', textTokens(subject, roomAfter('Subject'))),
    `Date: ${formatDate(new Date(email.date))}\r\nMessage-ID: ${email.messageId}\r\n`,
    inReplyTo && `In-Reply-To: ${inReplyTo}\r\n`,
    references.length > 0 && foldField('References', references),
    listId && formatListId(listId),
    listUnsubscribe && formatListUnsubscribe(listUnsubscribe),
    PRIORITY_FIELDS[email.priority ?? 'normal'],
    formatCustomHeaders(email.headers),
    'MIME-Version: 1.0\r\n',
  ]
    .filter(Boolean)
    .join('');
}

export function formatAddressField(name: string, addresses: readonly Address[]): string {
  if (addresses.length === 0) return '';
  const tokens: string[] = [];
  for (const address of addresses) {
    if (tokens.length > 0) tokens[tokens.length - 1] += ',';
    if (address.name === undefined) tokens.push(wireFormOf(address));
    else {
      for (const token of phraseTokens(address.name, tokens.length === 0 ? roomAfter(name) : undefined))
        tokens.push(token);
      tokens.push(`<${wireFormOf(address)}>`);
    }
  }
  return foldField(name, tokens);
}
