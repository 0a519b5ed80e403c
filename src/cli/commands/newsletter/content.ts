// The flags that say what a newsletter holds, and the Newsletter that is made from them.
import { type Command, Option } from 'commander';
import type { NewsletterInit } from '../../../newsletter/definition.js';
import { Newsletter } from '../../../newsletter/newsletter.js';
import { usageError } from '../../command.js';
import { type ContentFlags, declareContentFlags, readContent } from '../../flags/content.js';
import { fromEnvironment, readSecretFile } from '../../secrets.js';

export interface NewsletterContentFlags extends ContentFlags {
  id?: string;
  unsubscribe: boolean;
  unsubscribeUrl?: string;
  unsubscribeMailto?: string;
  unsubscribeSecretFile?: string;
  oneClick: boolean;
}

export function declareNewsletterContentFlags(command: Command): Command {
  command
    .optionsGroup('Content (subject, text, HTML and unsubscribe URL are Liquid templates):')
    .option('--id <name>', 'names this issue; each address gets each id once');
  return declareContentFlags(command)
    .optionsGroup('Unsubscribing:')
    .option('--unsubscribe-url <url>', 'the body has it as {{ unsubscribe_url }}')
    .option('--unsubscribe-mailto <address>', 'takes requests by mail')
    .option('--unsubscribe-secret-file <file>', 'signs {{ token }} (default: UNSUBSCRIBE_SECRET)')
    .option('--no-one-click', 'the URL does not take the POST of RFC 8058')
    .addOption(
      new Option('--no-unsubscribe', 'for mail that nobody can opt out of').conflicts([
        'unsubscribeUrl',
        'unsubscribeMailto',
        'unsubscribeSecretFile',
      ]),
    );
}

export async function readNewsletter(flags: NewsletterContentFlags): Promise<Newsletter> {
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

async function readUnsubscribe(flags: NewsletterContentFlags): Promise<NewsletterInit['unsubscribe']> {
  const { unsubscribeUrl: url = '', unsubscribeMailto: mailto, unsubscribeSecretFile: file } = flags;
  // The variable may be set for the sake of another list.
  const inEnvironment = /\{\{-?\s*token\b/.test(url) ? fromEnvironment('UNSUBSCRIBE_SECRET') : undefined;
  const secret = file === undefined ? inEnvironment : await readSecretFile(file, '--unsubscribe-secret-file');
  return { url, mailto, secret, oneClick: flags.oneClick ? undefined : false };
}
