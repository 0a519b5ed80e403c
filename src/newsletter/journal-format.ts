// JSON Lines: a header, and then an entry for each thing that happened. docs/newsletters.md describes it for users.
import type { FileHandle } from 'node:fs/promises';
import { isRecord } from '../checking/input.js';
import { MailError } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import { KeyTable } from './key-table.js';
import type { Standing } from './ledger.js';

/** Users keep journals, so every version that was released must keep opening. */
const VERSION = 1;
export const HEADER = `${JSON.stringify({ postwire: 'journal', version: VERSION })}\n`;
const MAX_LINE_BYTES = 1024 * 1024;
const STANDINGS: readonly Standing[] = ['sent', 'failed', 'deferred', 'inDoubt'];
const MAX_KEY_LENGTH = 1000;

export function formatEntry(id: string, to: string, state: Standing | 'sending', error?: MailError): string {
  return `${JSON.stringify({ id, to, state, at: new Date().toISOString(), error: error?.message.slice(0, 1000) })}\n`;
}

/** The last standing of each reader of `id`, and the size of the whole lines. What follows those is a torn one. */
export async function readJournal(
  file: FileHandle,
  path: string,
  id: string,
): Promise<{ standingOf: (key: string) => Standing | undefined; wholeBytes: number }> {
  const standings = new KeyTable();
  const standingOf = (key: string): Standing | undefined => STANDINGS[standings.get(key) ?? STANDINGS.length];
  let [wholeBytes, number] = [0, 0];
  let rest: Buffer = Buffer.alloc(0);
  const refuse = (problem: string): MailError =>
    new MailError('INVALID_INPUT', `The journal ${quote(path, 300)} ${problem}.`);
  const notOurs = (): MailError => refuse("is some other file. Name a new file, or an earlier run's journal");
  const take = (line: string): void => {
    const entry = parse(++number === 1 ? line.replace(/^\ufeff/, '') : line);
    const standing = STANDINGS.indexOf(entry?.state === 'sending' ? 'inDoubt' : (entry?.state as Standing));
    if (number === 1) {
      if (entry?.postwire !== 'journal') throw notOurs();
      if (entry.version !== VERSION)
        throw refuse(`is not of version ${VERSION}, the newest that this postwire reads. Upgrade postwire`);
    } else if (standing >= 0 && typeof entry?.to === 'string' && entry.to.length <= MAX_KEY_LENGTH) {
      if (entry.id === id) standings.set(entry.to, standing);
    } else if (line.trim() !== '') {
      throw refuse(`is damaged at line ${number}. Mend or remove that line; its reader may then be sent a second copy`);
    }
  };
  for await (const chunk of file.createReadStream({ start: 0, autoClose: false }) as AsyncIterable<Buffer>) {
    const bytes = Buffer.concat([rest, chunk]);
    const end = bytes.lastIndexOf('\n') + 1;
    if (end > 0) for (const line of bytes.toString('utf8', 0, end - 1).split('\n')) take(line);
    [wholeBytes, rest] = [wholeBytes + end, bytes.subarray(end)];
    if (rest.length > MAX_LINE_BYTES) take(rest.toString());
  }
  // An editor may have dropped the last line end. A line that was torn is never whole JSON.
  if (parse(rest.toString())) {
    take(rest.toString());
    return { standingOf, wholeBytes: wholeBytes + rest.length };
  }
  if (number === 0 && !HEADER.startsWith(rest.toString())) throw notOurs();
  return { standingOf, wholeBytes };
}

function parse(line: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(line);
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}
