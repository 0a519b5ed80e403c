import { isUtf8 } from 'node:buffer';
import { createReadStream, mkdirSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { fileUnreadable, MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';
import { phrase, quote, type Wording } from '../errors/wording.js';
import { ListProblem } from '../recipient-list/row.js';
import { decodeText, unmarkedUtf16 } from '../recipient-list/text-file.js';
import { enforceMessageSize } from '../wire/ready-message.js';
import { usageError } from './command.js';
import { reword } from './errors.js';
import { note } from './terminal.js';

/** The reader of lists words these for a list. */
const FOR_TEXT = { row: '', 'row.tooLong': 'Give a large image with --inline, not as a data: URL' };

const CHUNK_BYTES = 64 * 1024;
const META_CHARSET = /<meta\s[^<>]*?\bcharset\s*=\s*["']?([\w:.-]+)/i;

export function nameOfFile(path: string): string {
  return isStandardInput(path) ? 'standard input' : quote(path, 300);
}

/** A file or `-`, in UTF-8, UTF-16, Windows-1252 or the charset that its HTML names, with `\n` line ends. */
export async function readTextFile(path: string, encoding?: string): Promise<string> {
  const unreadable = (why: Wording): MailError =>
    new MailError('INVALID_INPUT', phrase`Cannot read ${nameOfFile(path)}: ${why}.`);
  const notText = 'it is not text. Save it as plain text or HTML, or send it with --attach';
  const bytes = await readBinaryFile(path);
  const chunks = Array.from({ length: Math.ceil(bytes.length / CHUNK_BYTES) }, (_, index) =>
    bytes.subarray(index * CHUNK_BYTES, (index + 1) * CHUNK_BYTES),
  );
  let text = '';
  try {
    for await (const chunk of decodeText(chunks, encoding ?? (await declaredCharsetOf(bytes)))) {
      if (chunk.includes('\0')) throw unreadable(notText);
      enforceMessageSize((text += chunk).length);
    }
    return text;
  } catch (error) {
    if (!(error instanceof ListProblem)) throw error;
    throw unreadable(error.reason === 'binary' ? notText : reword(error.wording, FOR_TEXT));
  }
}

/** An editor that converts a page to UTF-8 often leaves its `<meta charset>` behind, so valid UTF-8 is believed first. */
async function declaredCharsetOf(bytes: Buffer): Promise<string | undefined> {
  const charset = META_CHARSET.exec(bytes.toString('latin1', 0, CHUNK_BYTES))?.[1];
  if (charset === undefined || /^utf/i.test(charset) || unmarkedUtf16(bytes)) return undefined;
  if (/^iso-2022-jp$/i.test(charset)) return bytes.includes(0x1b) ? charset : undefined;
  if (isUtf8(bytes)) return undefined;
  // Browsers read these as Windows-1252, and pages rely on it.
  if (/^(iso-?8859-1|latin-?1|(us-)?ascii)$/i.test(charset)) return 'windows-1252';
  return (await import('iconv-lite')).default.encodingExists(charset) ? charset : undefined;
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

let isTaken = false;

export function isStandardInput(path: string): boolean {
  return path === '-' || path === '/dev/stdin';
}

/** Standard input, for the one flag that may have it. */
export function takeStandardInput(): NodeJS.ReadStream {
  if (isTaken) throw usageError('Only one file can be "-", since standard input can be read only once.');
  isTaken = true;
  if (process.stdin.isTTY) note('Reading standard input. End it with Ctrl-D, or on Windows with Ctrl-Z and Enter.');
  return process.stdin;
}

const REASONS: Record<string, string> = {
  ENOENT: 'its folder does not exist',
  ENOTDIR: 'a file stands where a folder is needed',
  EEXIST: 'a file of that name exists',
  EISDIR: 'it is a folder',
  EACCES: 'permission is denied',
  ENOSPC: 'the disk is full',
};

export function unwritable(path: string, cause: unknown): MailError {
  if (cause instanceof MailError) return cause;
  const reason = REASONS[systemCodeOf(cause) ?? ''] ?? messageOf(cause);
  return new MailError('INVALID_INPUT', `Cannot write ${quote(path, 300)}: ${reason}.`, { cause });
}

export function writing<T>(path: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw unwritable(path, error);
  }
}

export function makeFolder(path: string): void {
  writing(path, () => mkdirSync(path, { recursive: true }));
}

/** Throws if `output` is one of `inputs`, under any name or link. */
export function refuseToOverwrite(flag: string, output: string, inputs: readonly string[]): void {
  const identity = identityOf(output);
  const input = inputs.find((path) => identityOf(path) === identity);
  if (input === undefined) return;
  const name = input === '/dev/stdin' ? 'the file on standard input' : quote(input, 300);
  throw usageError(`${flag} would overwrite ${name}, which this command needs. Choose another name.`);
}

function identityOf(path: string): string {
  try {
    const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
    if (stats?.isFile() && stats.ino !== 0n) return `${stats.dev}:${stats.ino}`;
    return join(realpathSync(dirname(path)), basename(path));
  } catch {
    return resolve(path);
  }
}
