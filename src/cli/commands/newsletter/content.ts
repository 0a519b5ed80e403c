// The flags that say what a newsletter holds, and the Newsletter that is made from them.
import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import { quote } from '../../../errors/wording.js';
import type { NewsletterInit } from '../../../newsletter/definition.js';
import { Newsletter } from '../../../newsletter/newsletter.js';
import { AttachmentPath } from '../../../newsletter/reader-attachments.js';
import { isTemplate } from '../../../template/template.js';
import { usageError } from '../../command.js';
import { readTextFile } from '../../files.js';
import { type ContentFlags, declareContentFlags, declaringUtf8, readBody, readContent } from '../../flags/content.js';
import { fromEnvironment, readSecretFile } from '../../secrets.js';

export interface NewsletterContentFlags extends ContentFlags {
  id?: string;
  markdown?: string;
  markdownFile?: string;
  layout?: string;
  inlineCss?: boolean;
  locale?: string;
  timeZone?: string;
  unsubscribe: boolean;
  unsubscribeUrl?: string;
  unsubscribeMailto?: string;
  unsubscribeSecretFile?: string;
  oneClick: boolean;
}

export function declareNewsletterContentFlags(command: Command): Command {
  command
    .optionsGroup('Content (each can have {{ fields }} of the list, even the path of an attachment):')
    .option('--id <name>', 'names this issue; each address gets each id once');
  const markdown = new Option('--markdown <text>', 'the body as Markdown, in place of HTML');
  const markdownFile = new Option('--markdown-file <file>', 'the same from a file, or - for standard input');
  return declareContentFlags(command)
    .addOption(markdown.conflicts(['markdownFile', 'html', 'htmlFile']))
    .addOption(markdownFile.conflicts(['html', 'htmlFile']))
    .option('--layout <file>', 'HTML with {{ content }} where the body goes (default: one for Markdown)')
    .option('--inline-css', 'copy the rules of <style> into style attributes')
    .option('--locale <tag>', 'for dates, money and numbers, such as de-DE')
    .option('--time-zone <name>', "for times, such as Europe/Berlin (default: this machine's)")
    .optionsGroup('Unsubscribing:')
    .option('--unsubscribe-url <url>', 'the body has it as {{ unsubscribe_url }}')
    .option('--unsubscribe-mailto <address>', 'takes requests by mail, with or without a URL')
    .option('--unsubscribe-secret-file <file>', 'signs {{ token }} and {{ verp }} (default: UNSUBSCRIBE_SECRET)')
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
  const { id, from, subject, unsubscribe, inlineCss, locale, timeZone, encoding } = flags;
  const body = flags.markdown ?? flags.markdownFile ?? flags.html ?? flags.htmlFile ?? flags.text ?? flags.textFile;
  const hasLink = (flags.unsubscribeUrl ?? flags.unsubscribeMailto) !== undefined;
  const missing = [
    id === undefined && '--id, which names this issue, such as 2026-03',
    from === undefined && '--from',
    subject === undefined && '--subject',
    body === undefined && '--markdown-file, --html-file or --text-file',
    unsubscribe && !hasLink && '--unsubscribe-url or --unsubscribe-mailto, or --no-unsubscribe if nobody can opt out',
  ].filter(Boolean);
  if (missing.length > 0) throw usageError(['A newsletter also needs:', ...missing].join('\n  '));

  // What has Liquid in it can be read only once it has been filled, so it is kept from the reader of plain content.
  const [attach, attachPaths] = splitOffTemplates(flags.attach, isPathTemplate);
  const [inline, inlinePaths] = splitOffTemplates(flags.inline, isPathTemplate);
  const [replyTo, replyToTemplates] = splitOffTemplates(flags.replyTo, isTemplate);
  const content = await readContent({ ...flags, attach, inline, replyTo });
  const markdown = await readBody('--markdown', flags.markdown, flags.markdownFile, encoding);
  if (![markdown, content.html, content.text].some((each) => each?.trim())) throw usageError('The template is empty.');
  const paths = [...attachPaths.map((path) => new AttachmentPath(path)), ...inlinePaths.map(readInlinePath)];
  return new Newsletter({
    ...content,
    id,
    markdown,
    inlineCss,
    locale,
    timeZone,
    layout: flags.layout === undefined ? undefined : declaringUtf8(await readTextFile(flags.layout, encoding)),
    replyTo: [...(content.replyTo ?? []), ...replyToTemplates],
    attachments: [...(content.attachments ?? []), ...paths],
    unsubscribe: unsubscribe && (await readUnsubscribe(flags)),
  } as NewsletterInit);
}

function splitOffTemplates(
  values: string[] = [],
  test: (value: string) => boolean,
): [plain: string[], templates: string[]] {
  return [values.filter((value) => !test(value)), values.filter(test)];
}

/** A file may really have braces in its name. */
function isPathTemplate(path: string): boolean {
  return isTemplate(path) && !existsSync(path);
}

function readInlinePath(value: string): AttachmentPath {
  const [, cid, path] = /^([^={]+)=(.+)$/.exec(value) ?? [];
  if (path !== undefined) return new AttachmentPath(path, cid);
  throw usageError(`--inline: an image for each reader needs one name, as in --inline ${quote(`code=${value}`, 300)}.`);
}

async function readUnsubscribe(flags: NewsletterContentFlags): Promise<object> {
  const { unsubscribeUrl: url, unsubscribeMailto: mailto, unsubscribeSecretFile: file, returnPath = '' } = flags;
  // The variable may be set for the sake of another list.
  const isSigned = /\{\{-?\s*token\b/.test(`${url} ${mailto}`) || /\{\{-?\s*verp\b/.test(returnPath);
  const inEnvironment = isSigned ? fromEnvironment('UNSUBSCRIBE_SECRET') : undefined;
  const secret = file === undefined ? inEnvironment : await readSecretFile(file, '--unsubscribe-secret-file');
  return { url, mailto, secret, oneClick: flags.oneClick ? undefined : false };
}
