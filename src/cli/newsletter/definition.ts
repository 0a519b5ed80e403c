import type { NewsletterInit } from '../../newsletter/definition.js';
import { Newsletter } from '../../newsletter/newsletter.js';
import type { NewsletterFlags } from '../flags/newsletter.js';
import { readContent } from '../input/content.js';
import { fromEnvironment, readSecretFile } from '../input/secrets.js';
import { usageError } from '../output/exit-codes.js';

export async function readNewsletter(flags: NewsletterFlags): Promise<Newsletter> {
  const { id, from, subject, html, htmlFile, text, textFile, unsubscribe, unsubscribeUrl } = flags;
  const missing = [
    id === undefined && '--id, which names this issue, such as 2026-03',
    from === undefined && '--from',
    subject === undefined && '--subject',
    (html ?? htmlFile ?? text ?? textFile) === undefined && '--html-file or --text-file',
    unsubscribe && unsubscribeUrl === undefined && '--unsubscribe-url, or --no-unsubscribe if nobody can opt out',
  ].filter(Boolean);
  if (missing.length > 0) throw usageError(['A newsletter also needs:', ...missing].join('\n  '));
  const content = await readContent(flags);
  if (!(content.html ?? '').trim() && !(content.text ?? '').trim()) throw usageError('The template is empty.');
  return new Newsletter({
    ...content,
    id,
    unsubscribe: unsubscribe && (await readUnsubscribe(flags)),
  } as NewsletterInit);
}

async function readUnsubscribe(flags: NewsletterFlags): Promise<NewsletterInit['unsubscribe']> {
  const { unsubscribeUrl: url = '', unsubscribeMailto: mailto, unsubscribeSecretFile: file } = flags;
  // The variable may be set for the sake of another list.
  const inEnvironment = /\{\{-?\s*token\b/.test(url) ? fromEnvironment('UNSUBSCRIBE_SECRET') : undefined;
  const secret = file === undefined ? inEnvironment : await readSecretFile(file, '--unsubscribe-secret-file');
  return { url, mailto, secret, oneClick: flags.oneClick ? undefined : false };
}
