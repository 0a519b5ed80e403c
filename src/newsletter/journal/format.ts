// Writes and reads the lines of a journal. It is JSON Lines: a header, and then an entry for each claim and each
// outcome. The last entry for a reader counts. docs/newsletters.md describes the format for users.
import { read } from 'node:fs';
import { promisify } from 'node:util';
import type { DeliveryStatus } from '../../delivery/deliver-once.js';
import { MailError } from '../../errors/mail-error.js';
import { quote } from '../../errors/wording.js';
import { isRecord } from '../../validation/input.js';
import { KeyTable } from '../../recipient-list/key-table.js';

/** Users keep journals, so every version that was released must keep opening. */
const VERSION = 1;
export const HEADER = `${JSON.stringify({ postwire: 'journal', version: VERSION })}\n`;
const MAX_LINE_BYTES = 1024 * 1024;
const STATUSES: readonly DeliveryStatus[] = ['sent', 'failed', 'deferred', 'inDoubt'];
const MAX_KEY_LENGTH = 1000;
const readAt = promisify(read);

export function formatEntry(id: string, to: string, state: DeliveryStatus | 'sending', error?: MailError): string {
  return `${JSON.stringify({ id, to, state, at: new Date().toISOString(), error: error?.message.slice(0, 1000) })}\n`;
}

/**
 * Reads the last status of each reader of the newsletter `id`. `wholeBytes` is the size of the complete lines.
 * Anything after them is half a line that a crash left behind, and the caller drops it.
 */
export async function readJournal(
  fd: number,
  path: string,
  id: string,
): Promise<{ statusOf: (key: string) => DeliveryStatus | undefined; wholeBytes: number }> {
  const statuses = new KeyTable();
  const statusOf = (key: string): DeliveryStatus | undefined => STATUSES[statuses.get(key) ?? STATUSES.length];
  let [wholeBytes, number] = [0, 0];
  let rest: Buffer = Buffer.alloc(0);
  const refuse = (problem: string): MailError =>
    new MailError('INVALID_INPUT', `The journal ${quote(path, 300)} ${problem}.`);
  const notOurs = (): MailError => refuse("is some other file. Name a new file, or an earlier run's journal");
  const take = (line: string): void => {
    const entry = parse(++number === 1 ? line.replace(/^\ufeff/, '') : line);
    const status = STATUSES.indexOf(entry?.state === 'sending' ? 'inDoubt' : (entry?.state as DeliveryStatus));
    if (number === 1) {
      if (entry?.postwire !== 'journal') throw notOurs();
      if (entry.version !== VERSION)
        throw refuse(`is not of version ${VERSION}, the newest that this postwire reads. Upgrade postwire`);
    } else if (status >= 0 && typeof entry?.to === 'string' && entry.to.length <= MAX_KEY_LENGTH) {
      if (entry.id === id) statuses.set(entry.to, status);
    } else if (line.trim() !== '') {
      throw refuse(`is damaged at line ${number}. Mend or remove that line; its reader may then be sent a second copy`);
    }
  };
  const chunk = Buffer.allocUnsafe(64 * 1024);
  for (;;) {
    const { bytesRead } = await readAt(fd, chunk, 0, chunk.length, wholeBytes + rest.length);
    if (bytesRead === 0) break;
    const bytes = Buffer.concat([rest, chunk.subarray(0, bytesRead)]);
    const end = bytes.lastIndexOf('\n') + 1;
    if (end > 0) for (const line of bytes.toString('utf8', 0, end - 1).split('\n')) take(line);
    [wholeBytes, rest] = [wholeBytes + end, bytes.subarray(end)];
    if (rest.length > MAX_LINE_BYTES) take(rest.toString());
  }
  if (isWholeLine(rest.toString())) {
    take(rest.toString());
    return { statusOf, wholeBytes: wholeBytes + rest.length };
  }
  if (number === 0 && !HEADER.startsWith(rest.toString())) throw notOurs();
  return { statusOf, wholeBytes };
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

function parse(line: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(line);
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}
