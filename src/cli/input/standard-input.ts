import { createWriteStream, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { fileUnreadable } from '../../errors/file-error.js';
import { usageError } from '../output/exit-codes.js';
import { note } from '../output/terminal.js';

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
