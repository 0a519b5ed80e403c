import { mkdirSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { MailError, messageOf, systemCodeOf } from '../../errors/mail-error.js';
import { quote } from '../../errors/wording.js';
import { usageError } from './exit-codes.js';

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
