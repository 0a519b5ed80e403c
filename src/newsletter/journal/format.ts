// Writes and reads the lines of a journal. It is JSON Lines: a header, and then an entry for each claim and each
// outcome. The last entry for a reader counts. docs/newsletters.md describes the format for users.
import { read, readSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { promisify } from 'node:util';
import type { DeliveryDetails, DeliveryStatus } from '../../delivery/deliver-once.js';
import { fileUnreadable, MailError, type Reply, systemCodeOf } from '../../errors/mail-error.js';
import { quote } from '../../errors/wording.js';
import { isRecord } from '../../validation/input.js';

/** Users keep journals, so every version that was released must keep opening. */
const VERSION = 1;
export const HEADER = `${JSON.stringify({ postwire: 'journal', version: VERSION })}\n`;
const MAX_LINE_BYTES = 1024 * 1024;
const STATES: readonly unknown[] = ['sending', 'sent', 'failed', 'deferred', 'inDoubt'];
const MAX_KEY_LENGTH = 1000;
const MAX_TEXT_LENGTH = 1000;
/** Any line that we write fits in this, even if each of its characters is escaped. */
const entryBuffer = Buffer.allocUnsafeSlow(32 * 1024);
const readAt = promisify(read);

/** One line of a journal. People edit journals, so only `to` and `state` are certain. */
export interface Entry {
  id: unknown;
  to: string;
  state: DeliveryStatus | 'sending';
  at?: unknown;
  messageId?: unknown;
  reply?: unknown;
  error?: unknown;
}

export function formatEntry(id: string, to: string, state: Entry['state'], details: DeliveryDetails): string {
  const { messageId, error, reply: full = error?.reply } = details;
  const reply = full && { code: full.code, enhancedCode: full.enhancedCode, text: full.text.slice(0, MAX_TEXT_LENGTH) };
  const at = new Date().toISOString();
  return `${JSON.stringify({ id, to, state, at, messageId, reply, error: error?.message.slice(0, MAX_TEXT_LENGTH) })}\n`;
}

/** Reads the line that starts at `offset`. Returns nothing if the file has changed so that no entry starts there. */
export function readEntryAt(fd: number, offset: number): Entry | undefined {
  // Nearly every line is short, so a little is read first.
  for (const length of [512, entryBuffer.length]) {
    const bytes = entryBuffer.subarray(0, readSync(fd, entryBuffer, 0, length, offset));
    const end = bytes.indexOf('\n');
    if (end >= 0 || bytes.length < length) return asEntry(parse(bytes.toString('utf8', 0, end < 0 ? undefined : end)));
  }
  return undefined;
}

export function replyOf({ reply }: Entry): Reply | undefined {
  const isReply = isRecord(reply) && typeof reply.code === 'number' && typeof reply.text === 'string';
  return isReply ? (reply as unknown as Reply) : undefined;
}

/** Visits every entry without taking the lock, so a run may be writing. Resolves to false if there is no such file. */
export async function scanJournal(path: string, visit: (entry: Entry) => void): Promise<boolean> {
  try {
    const file = await open(path);
    await readEntries(file.fd, path, visit).finally(() => file.close());
    return true;
  } catch (error) {
    if (systemCodeOf(error) === 'ENOENT') return false;
    throw error instanceof MailError ? error : fileUnreadable(path, error);
  }
}

/**
 * Visits every entry with the place at which its line starts. Resolves to the size of the complete lines. Anything
 * after them is half a line that a crash left behind, and the caller drops it.
 */
export async function readEntries(
  fd: number,
  path: string,
  visit: (entry: Entry, offset: number) => void,
): Promise<number> {
  let [wholeBytes, number] = [0, 0];
  let rest: Buffer = Buffer.alloc(0);
  const refuse = (problem: string): MailError =>
    new MailError('INVALID_INPUT', `The journal ${quote(path, 300)} ${problem}.`);
  const notOurs = (): MailError => refuse("is some other file. Name a new file, or an earlier run's journal");
  const take = (line: string, offset: number): void => {
    const fields = parse(++number === 1 ? line.replace(/^\ufeff/, '') : line);
    const entry = asEntry(fields);
    if (number === 1) {
      if (fields?.postwire !== 'journal') throw notOurs();
      if (fields.version !== VERSION)
        throw refuse(`is not of version ${VERSION}, the newest that this postwire reads. Upgrade postwire`);
    } else if (entry) visit(entry, offset);
    else if (line.trim() !== '') {
      throw refuse(`is damaged at line ${number}. Mend or remove that line; its reader may then be sent a second copy`);
    }
  };
  const chunk = Buffer.allocUnsafe(64 * 1024);
  for (;;) {
    const { bytesRead } = await readAt(fd, chunk, 0, chunk.length, wholeBytes + rest.length);
    if (bytesRead === 0) break;
    const bytes = Buffer.concat([rest, chunk.subarray(0, bytesRead)]);
    let start = 0;
    for (let end; (end = bytes.indexOf(0x0a, start)) >= 0; start = end + 1)
      take(bytes.toString('utf8', start, end), wholeBytes + start);
    [wholeBytes, rest] = [wholeBytes + start, bytes.subarray(start)];
    if (rest.length > MAX_LINE_BYTES) take(rest.toString(), wholeBytes);
  }
  if (isWholeLine(rest.toString())) {
    take(rest.toString(), wholeBytes);
    return wholeBytes + rest.length;
  }
  if (number === 0 && !HEADER.startsWith(rest.toString())) throw notOurs();
  return wholeBytes;
}

/** Judges a last line that has no line end. An editor may have dropped only that, but half a line is never valid JSON. */
export function isWholeLine(line: string): boolean {
  return parse(line) !== undefined;
}

/** Whether a file that begins with `text` is a journal that we can add to. An empty file or half a header counts. */
export function startsAsJournal(text: string): boolean {
  const header = parse(text.replace(/^\ufeff/, '').split('\n', 1)[0]!);
  return HEADER.startsWith(text) || (header?.postwire === 'journal' && header.version === VERSION);
}

function asEntry(fields: Record<string, unknown> | undefined): Entry | undefined {
  const isEntry =
    STATES.includes(fields?.state) && typeof fields?.to === 'string' && fields.to.length <= MAX_KEY_LENGTH;
  return isEntry ? (fields as unknown as Entry) : undefined;
}

function parse(line: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(line);
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}
