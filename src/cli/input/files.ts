import { createReadStream } from 'node:fs';
import { enforceMessageSize } from '../../content/ready-message.js';
import { fileUnreadable } from '../../errors/file-error.js';
import { MailError } from '../../errors/mail-error.js';
import { phrase, type Wording } from '../../errors/phrase.js';
import { quote } from '../../errors/wording.js';
import { TableProblem } from '../../table/table-problem.js';
import { readText } from '../../table/text-file.js';
import { reword } from '../output/flag-wording.js';
import { isStandardInput, spool, takeStandardInput } from './standard-input.js';

/** The reader of lists words these for a list. */
const FOR_TEXT = { row: '', 'row.tooLong': 'Give a large image with --inline, not as a data: URL' };

export function nameOfFile(path: string): string {
  return isStandardInput(path) ? 'standard input' : quote(path, 300);
}

/** A file or `-`, in UTF-8, UTF-16 or Windows-1252, with `\n` line ends. */
export async function readTextFile(path: string, encoding?: string): Promise<string> {
  const unreadable = (why: Wording): MailError =>
    new MailError('INVALID_INPUT', phrase`Cannot read ${nameOfFile(path)}: ${why}.`);
  const notText = 'it is not text. Save it as plain text or HTML, or send it with --attach';
  let text = '';
  try {
    for await (const chunk of readText(
      isStandardInput(path) ? await spool(takeStandardInput(), path) : path,
      encoding,
    )) {
      if (chunk.includes('\0')) throw unreadable(notText);
      enforceMessageSize((text += chunk).length);
    }
    return text;
  } catch (error) {
    if (!(error instanceof TableProblem)) throw error;
    throw unreadable(error.reason === 'binary' ? notText : reword(error.wording, FOR_TEXT));
  }
}

/** A file or `-`, as it is. */
export async function readBinaryFile(path: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of (isStandardInput(path)
      ? takeStandardInput()
      : createReadStream(path)) as AsyncIterable<Buffer>) {
      enforceMessageSize((size += chunk.length));
      chunks.push(chunk);
    }
  } catch (error) {
    throw fileUnreadable(path, error);
  }
  return Buffer.concat(chunks);
}
