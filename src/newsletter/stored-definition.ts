// A newsletter as plain data, for a worker on another machine: with its attachments, and without its secret.
import { isRecord } from '../checking/input.js';
import { MailError } from '../errors/mail-error.js';
import { Email } from '../message/email.js';
import { type Definition, readDefinition } from './definition.js';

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
