import { bytesOf, type Content, sizeOf } from '../content/content.js';
import { enforceMessageSize, toContent } from '../content/ready-message.js';
import type { SigningKey } from '../dkim/keys.js';
import { sign } from '../dkim/sign.js';
import { MailError } from '../errors/mail-error.js';
import { calendarMethodOf, contentOf } from './body.js';
import { boundaryAtDepth, randomBoundary } from './boundary.js';
import type { EmailFields, StampedEmail } from './email-fields.js';
import { formatHeader } from './header.js';
import { attachmentPart, type MimePart, textPart } from './leaf-parts.js';
import { type EmailParts, joinParts, leavesOf } from './structure.js';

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
  let text = email.text === false ? undefined : email.text;
  if (email.text === undefined && html !== undefined) {
    converter ??= await import('./text/html-to-text.js');
    // A reader that prefers text would show an empty part in place of the pictures.
    text = converter.htmlToText(contentOf(html)) || undefined;
  }
  if (html === undefined && calendar === undefined && email.alternatives.length === 0) text ??= '';
  return {
    text: text === undefined ? undefined : textPart('text/plain', text),
    alternatives: email.alternatives.map((alternative) => textPart(alternative.contentType, alternative)),
    html: html === undefined ? undefined : textPart('text/html', html),
    calendar: calendar === undefined ? undefined : calendarPart(calendar),
    inline,
    attached,
  };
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
