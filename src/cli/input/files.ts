import { createReadStream } from 'node:fs';
import { enforceMessageSize } from '../../content/ready-message.js';
import { fileUnreadable } from '../../errors/file-error.js';
import { MailError } from '../../errors/mail-error.js';
import { quote } from '../../errors/wording.js';
import { TableProblem } from '../../table/table-problem.js';
import { readText } from '../../table/text-file.js';
import { isStandardInput, spool, takeStandardInput } from './standard-input.js';

/** The reader of lists words these for a list. */
const NOT_TEXT = /^it is (a spreadsheet|a PDF|compressed)/;
const LONG_LINE = /^the row at (line \d+ is longer than \S+ characters).*/;

export function nameOfFile(path: string): string {
  return isStandardInput(path) ? 'standard input' : quote(path, 300);
}

/** A file or `-`, in UTF-8, UTF-16 or Windows-1252, with `\n` line ends. */
export async function readTextFile(path: string, encoding?: string): Promise<string> {
  const unreadable = (why: string): MailError =>
    new MailError('INVALID_INPUT', `Cannot read ${nameOfFile(path)}: ${why}.`);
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
    if (NOT_TEXT.test(error.message)) throw unreadable(notText);
    throw unreadable(error.message.replace(LONG_LINE, '$1. Give a large image with --inline, not as a data: URL'));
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
