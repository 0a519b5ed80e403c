import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { fileUnreadable } from '../../errors/file-error.js';
import { amend, MailError } from '../../errors/mail-error.js';
import { readRecipients } from '../../table/read-recipients.js';
import type { Row } from '../../table/row.js';
import type { ListFlags } from '../flags/list.js';
import { reword, type Wordings } from '../output/flag-wording.js';
import { showStatusLine, isTerminal } from '../output/terminal.js';
import { nameOfFile } from './files.js';
import { isStandardInput, spool, takeStandardInput } from './standard-input.js';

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
