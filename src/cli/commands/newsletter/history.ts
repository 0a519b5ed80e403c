// Remembers which issues this user has sent, and with which journal. A journal lies beside its list, so it cannot
// notice that the list has been exported again into another folder, and that everybody is about to get a second copy.
// The history is JSON Lines, and each line has its own version. It holds no address.
import { appendFileSync, existsSync, mkdirSync, readFileSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join, resolve as resolvePath } from 'node:path';
import { createInterface } from 'node:readline';
import { MailError, messageOf } from '../../../errors/mail-error.js';
import { quote } from '../../../errors/wording.js';
import { contentDigestOf } from '../../../newsletter/definition.js';
import { isRecord } from '../../../validation/input.js';
import { note } from '../../terminal.js';
import type { Job } from './job.js';

const VERSION = 1;

/** What keeps the record of who has an issue. `name` is a journal's absolute path, or a queue's name. */
interface Keeper {
  kind: 'journal' | 'queue' | 'none';
  name?: string;
}

interface HistoryEntry extends Keeper {
  id: string;
  digest: string;
  at: string;
}

interface History {
  warnings: string[];
  /** Adds this run to the history. Call it when a message has gone out; further calls do nothing. */
  noteSent(): void;
}

/**
 * Warns if this id has gone out with another record or other content. On a terminal it then asks, and throws unless
 * the answer is yes. `knowsIssue` says whether the record that is to be used has any message of this issue.
 */
export async function confirmRepeat({ definition, flags }: Job, keeper: Keeper, knowsIssue: boolean): Promise<History> {
  const now = {
    id: definition.id,
    ...keeper,
    digest: contentDigestOf(definition),
    at: new Date().toISOString(),
  };
  const earlier = readHistory().filter(({ id }) => id === now.id);
  const warnings = warningsFor(now, earlier, knowsIssue);
  for (const warning of warnings) note(`Warning: ${warning}`, 'yellow');
  const canAsk = process.stdin.isTTY && process.stderr.isTTY && !flags.yes;
  if (warnings.length > 0 && canAsk && !(await askYes('Send it anyway? [y/N] ')))
    throw new MailError('ABORTED', 'Nothing was sent.');
  const last = earlier.at(-1);
  let isNoted = last !== undefined && isSameKeeper(last, now) && last.digest === now.digest;
  const noteSent = (): void => {
    if (!isNoted) appendHistory(now);
    isNoted = true;
  };
  return { warnings, noteSent };
}

/** Warns of the same in a rehearsal, which opens no journal and no queue, and so trusts that they are intact. */
export function warnOfRepeat({ definition, flags, journal }: Job): string[] {
  let keeper: Keeper = journal === false ? { kind: 'none' } : { kind: 'journal', name: resolvePath(journal) };
  if (flags.queue) keeper = { kind: 'queue', name: flags.queueName ?? 'mail' };
  const now = { id: definition.id, ...keeper, digest: contentDigestOf(definition), at: new Date().toISOString() };
  const earlier = readHistory().filter(({ id }) => id === now.id);
  const isThere = keeper.kind === 'journal' ? existsSync(keeper.name!) : keeper.kind === 'queue';
  const warnings = warningsFor(now, earlier, isThere);
  for (const warning of warnings) note(`Warning: ${warning}`, 'yellow');
  return warnings;
}

function warningsFor(now: HistoryEntry, earlier: HistoryEntry[], knowsIssue: boolean): string[] {
  const warnings: string[] = [];
  const sentOn = ({ at }: HistoryEntry): string => `You sent the id ${quote(now.id, 100)} on ${at.slice(0, 10)}`;
  // A journal that has the issue, while the earlier one is gone, has only been moved.
  const isAccountedFor = (entry: HistoryEntry): boolean =>
    knowsIssue && (isSameKeeper(entry, now) || (entry.kind === 'journal' && !existsSync(entry.name!)));
  const other = earlier.findLast((entry) => !isAccountedFor(entry));
  if (other) warnings.push(`${sentOn(other)} ${describeRisk(other, now)}`);
  const last = earlier.at(-1);
  if (last && last.digest !== now.digest) {
    const result = knowsIssue ? 'Those who have that version do not get this one. ' : '';
    warnings.push(`${sentOn(last)} with other content. ${result}A new issue needs a new --id.`);
  }
  return warnings;
}

function describeRisk(other: HistoryEntry, now: HistoryEntry): string {
  const risk = 'Those who have it would get it again.';
  if (other.kind === 'none') return `without a journal. ${risk}`;
  if (other.kind === 'queue')
    return `through the queue ${other.name}${isSameKeeper(other, now) ? ', which no longer has it' : ''}. ${risk}`;
  if (isSameKeeper(other, now) || !existsSync(other.name!))
    return `with the journal ${other.name}, which has since been deleted or emptied. ${risk}`;
  return `with another journal. ${risk} To skip them, add: --journal ${other.name}`;
}

function isSameKeeper(a: Keeper, b: Keeper): boolean {
  const realName = ({ kind, name }: Keeper): string | undefined =>
    kind === 'journal' && existsSync(name!) ? realpathSync(name!) : name;
  return a.kind === b.kind && realName(a) === realName(b);
}

function historyPath(): string {
  const { XDG_STATE_HOME, LOCALAPPDATA } = process.env;
  const named = XDG_STATE_HOME || (process.platform === 'win32' ? LOCALAPPDATA : undefined);
  return join(named && isAbsolute(named) ? named : join(homedir(), '.local', 'state'), 'postwire', 'history.jsonl');
}

/** The history only adds warnings, so a line or a file that cannot be read does not stop a run. */
function readHistory(): HistoryEntry[] {
  try {
    return readFileSync(historyPath(), 'utf8').split('\n').flatMap(parseLine);
  } catch {
    return [];
  }
}

function parseLine(line: string): HistoryEntry[] {
  try {
    const entry: unknown = JSON.parse(line);
    const isWhole =
      isRecord(entry) && typeof entry.at === 'string' && (entry.kind === 'none' || typeof entry.name === 'string');
    return isWhole && entry.version === VERSION ? [entry as unknown as HistoryEntry] : [];
  } catch {
    return [];
  }
}

function appendHistory(entry: HistoryEntry): void {
  try {
    const path = historyPath();
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    appendFileSync(path, `${JSON.stringify({ version: VERSION, ...entry })}\n`, { mode: 0o600 });
  } catch (error) {
    const fix = 'Set XDG_STATE_HOME to a folder that can be written.';
    note(`Warning: cannot remember that this --id was sent (${messageOf(error)}). ${fix}`, 'yellow');
  }
}

/** Ctrl-C and Ctrl-D count as no. */
function askYes(question: string): Promise<boolean> {
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  return new Promise((resolve) => {
    terminal.once('close', () => resolve(false));
    terminal.question(question, (answer) => {
      resolve(/^y(es)?$/i.test(answer.trim()));
      terminal.close();
    });
  });
}
