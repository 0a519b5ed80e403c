import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import type { Command } from 'commander';
import { amend, fileUnreadable, MailError } from '../../errors/mail-error.js';
import { readRecipients } from '../../recipient-list/read-recipients.js';
import type { Row } from '../../recipient-list/row.js';
import { reword, type Wordings } from '../errors.js';
import { isStandardInput, nameOfFile, spool, takeStandardInput } from '../files.js';
import { isTerminal, showStatusLine } from '../terminal.js';

export interface ListFlags {
  emailColumn?: string;
  delimiter?: string;
  listEncoding?: string;
}

export function declareListFlags(command: Command): Command {
  return command
    .option('--email-column <header>', 'the column of addresses (default: Email or the like)')
    .option('--delimiter <character>', 'what parts the columns (default: found out)')
    .option('--list-encoding <charset>', 'if the list is not UTF-8, UTF-16 or Windows-1252');
}

export interface List {
  rows: AsyncIterable<Row> | Row[];
  count: number;
}

/** Reads a list to its end once, so that a damaged one is found before any work, and progress has a total. */
export async function openList(path: string, flags: ListFlags, wordings: Wordings = {}): Promise<List> {
  const source = await rereadable(path);
  const { emailColumn, listEncoding: encoding } = flags;
  const delimiter = flags.delimiter?.replace(/^(\\t|tab)$/, '\t');
  const rows = readRecipients(source, { emailColumn, encoding, delimiter });
  let count = 0;
  try {
    for await (const _ of rows) {
      if (++count % 50_000 === 0 && isTerminal(process.stderr))
        showStatusLine(`Reading row ${count.toLocaleString('en-US')}`);
    }
  } catch (error) {
    if (!(error instanceof MailError)) throw error;
    if (error.diagnosis.reason === 'empty') return { rows: [], count: 0 };
    const forList = {
      'list.path': isStandardInput(path) ? 'on standard input' : nameOfFile(path),
      encoding: ', or name its charset with --list-encoding',
    };
    throw amend(error, {}, reword(error.wording, { ...forList, ...wordings }));
  }
  showStatusLine('');
  return { rows, count };
}

export function addressTextOf({ email }: Row): string {
  return typeof email === 'string' ? email : (JSON.stringify(email) ?? '');
}

async function rereadable(path: string): Promise<string> {
  if (isStandardInput(path)) return spool(takeStandardInput(), path);
  const stats = await stat(path).catch((error: unknown) => Promise.reject(fileUnreadable(path, error)));
  return stats.isFIFO() ? spool(createReadStream(path), path) : path;
}
