import { createReadStream, createWriteStream, mkdirSync, mkdtempSync, realpathSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { fileUnreadable, MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';
import { phrase, quote, type Wording } from '../errors/wording.js';
import { ListProblem } from '../recipient-list/row.js';
import { readText } from '../recipient-list/text-file.js';
import { enforceMessageSize } from '../wire/ready-message.js';
import { usageError } from './command.js';
import { reword } from './errors.js';
import { note } from './terminal.js';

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
    if (!(error instanceof ListProblem)) throw error;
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

let isTaken = false;
let folder: string | undefined;
let spoolCount = 0;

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

/** Copies a stream to a private file that lasts as long as the process, for readers that need a path or two passes. */
export async function spool(source: NodeJS.ReadableStream, name: string): Promise<string> {
  try {
    const path = join((folder ??= makePrivateFolder()), String(++spoolCount));
    await pipeline(source, createWriteStream(path));
    return path;
  } catch (error) {
    throw fileUnreadable(name, error);
  }
}

function makePrivateFolder(): string {
  const path = mkdtempSync(join(tmpdir(), 'postwire-'));
  const remove = (): void => rmSync(path, { recursive: true, force: true });
  process.once('exit', remove);
  // A signal that no command catches ends the process without an exit event.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.once(signal, () => {
      if (process.listenerCount(signal) > 0) return;
      remove();
      process.kill(process.pid, signal);
    });
  }
  return path;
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
