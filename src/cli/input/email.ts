import { isRecord, withoutUndefined } from '../../checking/input.js';
import { MailError, messageOf } from '../../errors/mail-error.js';
import { phrase, type Wording } from '../../errors/phrase.js';
import type { EmailInit } from '../../message/email-fields.js';
import { emailInitFromJson } from '../../message/email-json.js';
import { Email } from '../../message/email.js';
import { countLineEnds } from '../../table/table-problem.js';
import type { SendFlags } from '../flags/send.js';
import { usageError } from '../output/exit-codes.js';
import { asInCode, reword } from '../output/flag-wording.js';
import { readAddresses, readContent } from './content.js';
import { nameOfFile, readTextFile } from './files.js';

/** In JSON, a field has the name that it has in code, and a list of addresses can be an array. */
const IN_JSON = { field: asInCode, 'address.list': 'pass an array; ' };

/** The email that the flags describe, over the one in `--message`. Attachments and headers add up. */
export async function readEmail(flags: SendFlags): Promise<Email> {
  const base = flags.message === undefined ? new Email({}) : await readJsonEmail(flags.message, flags.encoding);
  const content = await readContent(flags);
  const email = base.with({
    ...content,
    to: readAddresses('--to', flags.to),
    cc: readAddresses('--cc', flags.cc),
    bcc: readAddresses('--bcc', flags.bcc),
    attachments: [...base.attachments, ...(content.attachments ?? [])],
    headers: { ...base.headers, ...content.headers },
    calendar: flags.calendar === undefined ? undefined : await readTextFile(flags.calendar, flags.encoding),
    priority: flags.priority as EmailInit['priority'],
    messageId: flags.messageId,
    inReplyTo: flags.inReplyTo,
    references: base.references.length > 0 ? undefined : flags.inReplyTo,
    listUnsubscribe: flags.unsubscribeUrl === undefined ? undefined : { url: flags.unsubscribeUrl },
  });
  if (!email.from) throw usageError('There is no sender. Give --from.');
  if (email.to.length + email.cc.length + email.bcc.length === 0) throw usageError('There is no recipient. Give --to.');
  if ((email.text ?? email.html ?? email.calendar ?? flags.message) !== undefined) return email;
  const text = process.stdin.isTTY ? undefined : await readTextFile('-', flags.encoding);
  // A script may mean to send only a subject, but never nothing at all.
  if (text !== undefined && (text.trim() || email.subject)) return email.with({ text });
  if (email.attachments.length > 0) return email;
  throw usageError('There is no content. Give --text, --html-file or --attach, or pipe the text in.');
}

async function readJsonEmail(path: string, encoding: string | undefined): Promise<Email> {
  const text = await readTextFile(path, encoding);
  try {
    const json: unknown = JSON.parse(text);
    if (!isRecord(json)) throw usageError('it must be one object, such as {"to": "ann@example.net", "text": "Hi"}.');
    return new Email('version' in json ? emailInitFromJson(json) : withoutNulls(json));
  } catch (error) {
    const unreadable = (why: Wording): MailError =>
      new MailError('INVALID_MESSAGE', phrase`Cannot read ${nameOfFile(path)}: ${why}`);
    if (error instanceof SyntaxError) throw unreadable(`it is not JSON (${syntaxProblem(error, text)}).`);
    throw unreadable(error instanceof MailError ? reword(error.wording, IN_JSON) : messageOf(error));
  }
}

function syntaxProblem({ message }: SyntaxError, text: string): string {
  const lineAt = (_: string, position: string): string =>
    `at line ${countLineEnds(text.slice(0, Number(position))) + 1}`;
  return message.replaceAll('\n', ' ').replace(/(?:in JSON )?at position (\d+).*/, lineAt);
}

/** JSON has no `undefined`, so programs write a missing value as null. */
function withoutNulls(json: Record<string, unknown>): EmailInit {
  return withoutUndefined(Object.fromEntries(Object.entries(json).map(([name, value]) => [name, value ?? undefined])));
}
