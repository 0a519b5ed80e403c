// Turns each SOURCE into a stream of messages. Nothing here changes, moves or deletes mail.
import { createReadStream, type Dirent } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { fileUnreadable, type MailError, systemCodeOf } from '../../../errors/mail-error.js';
import { usageError } from '../../command.js';
import { isStandardInput, takeStandardInput } from '../../files.js';
import { type ImapFlags, openMailbox } from './imap.js';
import { splitMessages } from './mbox.js';

/** `source` tells a person where to find the message. */
export type Message = { source: string } & ({ bytes: Uint8Array } | { error: MailError });

/** Checks the source at once, so that a misspelt one stops the command before anything is written. */
export async function openSource(name: string, flags: ImapFlags): Promise<AsyncIterable<Message>> {
  if (/^imaps?:/i.test(name)) return openMailbox(name, flags);
  // The URL may hold a password, so it is not repeated.
  if (/^[a-z][a-z\d+]+:\/\//i.test(name)) throw usageError('A URL must start with imaps:// or imap://.');
  if (isStandardInput(name)) return messagesIn(takeStandardInput(), 'standard input');
  const stats = await stat(name).catch((error: unknown) => Promise.reject(fileUnreadable(name, error)));
  return stats.isDirectory() ? readFolder(name, await list(name)) : readFile(name, /\.eml$/i.test(name));
}

async function* messagesIn(stream: AsyncIterable<Buffer>, name: string, isOne = false): AsyncGenerator<Message> {
  let count = 0;
  // A message is held back until the next one shows whether it needs a number.
  let last: Buffer | undefined;
  for await (const bytes of splitMessages(stream, isOne)) {
    if (last) yield { source: `${name}#${count}`, bytes: last };
    last = bytes;
    count++;
  }
  // An empty mbox is an empty mailbox, but an empty .eml file is a damaged message.
  if (last ?? isOne) yield { source: count > 1 ? `${name}#${count}` : name, bytes: last ?? Buffer.alloc(0) };
}

async function* readFile(path: string, isOneMessage: boolean, mayMove = false): AsyncGenerator<Message> {
  try {
    yield* messagesIn(createReadStream(path), path, isOneMessage);
  } catch (error) {
    if (!(mayMove && systemCodeOf(error) === 'ENOENT')) yield { source: path, error: fileUnreadable(path, error) };
  }
}

async function* readFolder(folder: string, entries: Dirent[]): AsyncGenerator<Message> {
  const boxes = ['new', 'cur'].filter((box) => entries.some((entry) => entry.name === box && !entry.isFile()));
  // In a Maildir, a mail program may move a message from new to cur at any time, so cur is listed last.
  for (const box of boxes) {
    for (const { name } of await list(join(folder, box))) yield* readFile(join(folder, box, name), true, box === 'new');
  }
  if (boxes.length > 0) return;
  for (const entry of entries) {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) yield* readFolder(path, await list(path));
    else if (entry.isFile() || entry.isSymbolicLink()) yield* readFile(path, /\.eml$/i.test(path));
  }
}

async function list(folder: string): Promise<Dirent[]> {
  try {
    const entries = await readdir(folder, { withFileTypes: true });
    return entries.filter(({ name }) => !name.startsWith('.')).sort((one, other) => (one.name < other.name ? -1 : 1));
  } catch (error) {
    throw fileUnreadable(folder, error);
  }
}
