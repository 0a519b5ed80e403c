import type { Address, AddressInput } from '../address/address.js';
import { MailError } from '../errors/mail-error.js';
import { type EmailFields, type EmailInit, readEmailFields } from '../message/email-fields.js';
import { Email } from '../message/email.js';
import { readListUnsubscribe, readMailto } from '../message/header-values.js';
import { Template } from '../template/template.js';
import { readSecret } from '../token/token.js';
import { type Input, Invalid, isRecord, readInput } from '../validation/input.js';

/** `subject`, `html`, `text` and the unsubscribe `url` are Liquid templates. */
export interface NewsletterInit extends Pick<EmailInit, 'replyTo' | 'attachments' | 'headers' | 'returnPath'> {
  /** Names this issue, such as `2026-03`. A journal sends each id to each address once. */
  id: string;
  from: AddressInput;
  subject: string;
  html?: string;
  /** Default: made from `html`. */
  text?: string;
  /** Names the list, such as `news.example.com` or `News <news.example.com>`. */
  listId?: string;
  /** `false` only for mail that nobody can opt out of. */
  unsubscribe: UnsubscribeInit | false;
}

export interface UnsubscribeInit {
  /** An example is `https://example.com/unsubscribe?token={{ token }}`. The body has the result as `{{ unsubscribe_url }}`. */
  url: string;
  /** An address that takes requests by mail. */
  mailto?: string;
  /** The secret has at least 32 characters. It signs `{{ token }}` for `unsubscribeHandler`, and needs a `listId`. */
  secret?: string;
  /** Adds the header for one-click unsubscribing (RFC 8058). Default: on for an https URL. */
  oneClick?: boolean;
}

/** A `NewsletterInit` that has been checked. */
export interface Definition {
  id: string;
  /** What is the same for every reader. */
  common: EmailFields & { from: Address };
  subject: Template;
  html: Template | undefined;
  text: Template | undefined;
  unsubscribe: (Omit<UnsubscribeInit, 'url'> & { url: Template }) | undefined;
}

const COMMON = ['from', 'replyTo', 'attachments', 'headers', 'returnPath', 'listId'];
const SHAPE = {
  known: ['id', 'subject', 'html', 'text', 'unsubscribe', ...COMMON],
  foreign: { to: 'the readers are the rows given to send()', listUnsubscribe: 'use "unsubscribe"' },
};
const TOKEN_PARAMETER = /[?&]token=\{\{-?\s*token\s*-?\}\}(?:[&#]|\s*$)/;

export function readDefinition(init: unknown): Definition {
  return readInput('INVALID_MESSAGE', 'newsletter', init, SHAPE, (input) => {
    input.require('id', 'from', 'subject');
    if (!input.has('html') && !input.has('text')) input.report('html', 'is required unless there is a "text"');
    return {
      id: input.parseString('id', readId)!,
      common: readCommon(input) as Definition['common'],
      subject: input.parseString('subject', Template.reader('subject', 'text'))!,
      html: input.parseString('html', Template.reader('html', 'html')),
      text: input.parseString('text', Template.reader('text', 'text')),
      unsubscribe: readUnsubscribe(input),
    };
  });
}

function readId(id: string): string {
  if (/^[^\p{Cc}]{1,100}$/u.test(id) && id.trim() !== '') return id;
  throw new Invalid("must be 1 to 100 characters on one line, such as '2026-03'");
}

function readCommon(input: Input): EmailFields | undefined {
  try {
    return readEmailFields(Object.fromEntries(COMMON.map((name) => [name, input.raw(name)])));
  } catch (error) {
    if (!(error instanceof MailError) || !error.issues) throw error;
    input.adopt(error);
    return undefined;
  }
}

function readUnsubscribe(parent: Input): Definition['unsubscribe'] {
  const given = parent.raw('unsubscribe');
  if (given === false) return undefined;
  if (!isRecord(given)) {
    return parent.report('unsubscribe', 'must be { url }, or false for mail that nobody can opt out of');
  }
  const input = parent.object('unsubscribe', { known: ['url', 'mailto', 'secret', 'oneClick'] })!;
  input.require('url');
  const url = input.parseString('url', Template.reader('unsubscribe.url', 'url'));
  const mailto = input.parseString('mailto', (text) => (readMailto(text), text));
  const [secret, oneClick] = [input.parse('secret', readSecret), input.boolean('oneClick')];
  if (input.has('secret') && !parent.has('listId')) parent.report('listId', 'is required with an unsubscribe secret');
  if (!url) return undefined;
  if (!/^\s*(?:https?:\/\/|\{[{%])/i.test(url.source)) input.report('url', 'must be an http or https URL');
  else if (oneClick && /^\s*http:/i.test(url.source)) input.report('oneClick', 'needs an https url (RFC 8058)');
  if (input.has('secret') && !TOKEN_PARAMETER.test(url.source)) {
    input.report('url', 'must have the query parameter token={{ token }} when there is a secret');
  }
  return { url, mailto, secret, oneClick };
}

/** Checks and escapes the parts of a List-Unsubscribe field. */
export function checkListUnsubscribe(listUnsubscribe: EmailInit['listUnsubscribe']): EmailFields['listUnsubscribe'] {
  return readInput(
    'INVALID_MESSAGE',
    'unsubscribe link',
    { listUnsubscribe },
    { known: ['listUnsubscribe'] },
    readListUnsubscribe,
  );
}

// A newsletter as plain data, for a worker on another machine: with its attachments, and without its secret.

/** Queues outlive upgrades, so every version that was released must keep opening. */
const VERSION = 1;

export async function storeDefinition({ id, common, subject, html, text, unsubscribe }: Definition): Promise<object> {
  const { url, mailto, oneClick, secret } = unsubscribe ?? {};
  return {
    version: VERSION,
    id,
    common: (await new Email(common).inlined()).toJSON(),
    subject: subject.source,
    html: html?.source,
    text: text?.source,
    unsubscribe: url ? { url: url.source, mailto, oneClick } : false,
    needsSecret: secret !== undefined,
  };
}

/** `stored` is the parsed JSON of `storeDefinition`. `secret` is used only if the newsletter had one. */
export function restoreDefinition(stored: unknown, secret: string | undefined): Definition {
  if (!isRecord(stored) || stored.version !== VERSION) {
    throw new MailError(
      'INVALID_INPUT',
      `The stored newsletter is not of version ${VERSION}, the newest that this postwire reads. Upgrade postwire.`,
    );
  }
  const { id, subject, html, text, needsSecret } = stored;
  if (needsSecret && secret === undefined) {
    throw new MailError(
      'INVALID_OPTIONS',
      'The newsletter signs its unsubscribe links, so whoever sends it needs the unsubscribe secret.',
    );
  }
  const { from, replyTo, attachments, headers, returnPath, listId } = Email.fromJSON(stored.common);
  const unsubscribe = needsSecret ? { ...(stored.unsubscribe as object), secret } : stored.unsubscribe;
  return readDefinition({
    id,
    subject,
    html,
    text,
    unsubscribe,
    from,
    replyTo,
    attachments,
    headers,
    returnPath,
    listId,
  });
}
