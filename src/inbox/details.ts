// All that the page shows of one message. Long texts are cut here, so that a huge message opens as fast as a small one.
import type { Address } from '../address/address.js';
import type { ParsedEmail } from '../eml/parsed-email.js';
import type { Part } from '../eml/part.js';
import { messageOf } from '../errors/mail-error.js';
import { findLinks } from '../testing/links.js';
import { notAmong } from '../testing/received-messages.js';
import { type Check, CHECKED_CHARACTERS, checkMessage } from './checks.js';
import { makeSafeHtml } from './safe-html.js';
import { displayed, type Store, type StoredMessage } from './store.js';

const SHOWN_CHARACTERS = 200_000;
const SHOWN_FIELD_CHARACTERS = 5000;
const SHOWN_ITEMS = 500;
const FILE_NAME_CHARACTERS = 120;
const EXTENSION_OF_TYPE: Record<string, string> = {
  'message/rfc822': 'eml',
  'text/calendar': 'ics',
  'text/plain': 'txt',
};

export async function describeMessage(message: StoredMessage, store: Store): Promise<object> {
  const { summary, envelope, raw } = message;
  const source = { content: raw.toString('utf8', 0, SHOWN_CHARACTERS), isCut: raw.length > SHOWN_CHARACTERS };
  const always = { id: summary.id, receivedAt: summary.receivedAt, size: raw.length, envelope, source };
  let email: ParsedEmail;
  try {
    email = await store.parse(message);
  } catch (error) {
    const checks: Check[] = [{ title: 'Structure', level: 'error', notes: [messageOf(error)] }];
    return { ...always, from: envelope.from, to: envelope.to, headers: [], attachments: [], links: [], checks };
  }
  const { from, to, cc, replyTo, text } = email;
  const list = (addresses: Address[]): string[] => addresses.map((address) => shortened(displayed(address)));
  const safe = email.html === undefined ? undefined : await makeSafeHtml(email);
  return {
    ...always,
    subject: email.subject && shortened(email.subject),
    from: shortened(from ? displayed(from) : (email.headers.get('from') ?? envelope.from)),
    to: list(to),
    cc: list(cc),
    replyTo: list(replyTo),
    // Senders leave the Bcc field out, so the hidden recipients are those whom only the envelope names.
    bcc: notAmong(
      envelope.to,
      [...to, ...cc].map(({ address }) => address),
    ),
    headers: [...email.headers].slice(0, SHOWN_ITEMS).map(({ name, value }) => ({ name, value: shortened(value) })),
    html: safe && { remotePictures: safe.remotePictures, isCut: safe.isCut },
    text:
      text === undefined
        ? undefined
        : { content: text.slice(0, SHOWN_CHARACTERS), isCut: text.length > SHOWN_CHARACTERS },
    attachments: email.attachments.map((part) => ({ name: fileNameOf(part), type: part.contentType, size: part.size })),
    links: findLinks({ html: email.html?.slice(0, CHECKED_CHARACTERS), text: text?.slice(0, CHECKED_CHARACTERS) })
      .slice(0, SHOWN_ITEMS)
      .map((link) => ({ url: link.url, text: shortened(link.text) })),
    checks: checkMessage(email),
  };
}

export function fileNameOf({ filename, section, contentType }: Part): string {
  const extension = EXTENSION_OF_TYPE[contentType] ?? /\/([a-z]{3,4})$/.exec(contentType)?.[1] ?? 'bin';
  return safeFileName(filename?.split(/[/\\]/).at(-1) ?? '') || `part-${section}.${extension}`;
}

/** Leaves a name no folder, and no character that hides its real ending or that a file system refuses. */
export function safeFileName(name: string): string {
  const plain = name.replace(/[\p{Cc}\p{Bidi_Control}/\\:*?"<>|]/gu, '_').trim();
  if (/^\.*$/.test(plain)) return '';
  return plain.length > FILE_NAME_CHARACTERS
    ? `${plain.slice(0, FILE_NAME_CHARACTERS - 20)}_${plain.slice(-19)}`
    : plain;
}

function shortened(text: string): string {
  return text.length > SHOWN_FIELD_CHARACTERS ? `${text.slice(0, SHOWN_FIELD_CHARACTERS)}…` : text;
}
