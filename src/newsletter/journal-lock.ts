// Each process that wants a journal first leaves a file of its own beside it, and then looks for others. Of two that
// come at once, at least one sees the other. Nobody ever takes over a file, so clearing a dead one away is no race.
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, readlinkSync, rmSync } from 'node:fs';
import { readdir, stat, utimes, writeFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MailError, systemCodeOf } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';

/** After the journal's name: the process id, where that id has meaning, when the process started, and a random part. */
const SUFFIX = /^\.lock-(\d+)-([\da-f]{8})-([\da-f]{8})-[\da-f]{8}$/;
const HEARTBEAT_MS = 2000;
/** A process on another machine or in another container cannot be asked, and counts as dead after this silence. */
const SILENCE_MS = 15_000;
const TRIES = 3;

/** Returns the function that lets go. `journal` is a real path, so that a link to it shares its lock. */
export async function lockJournal(journal: string): Promise<() => void> {
  const own = `${journal}.lock-${process.pid}-${placeOfThisProcess()}-${startOf(process.pid)}-${randomBytes(4).toString('hex')}`;
  for (let tries = 1; ; tries++) {
    await writeFile(own, '', { flag: 'wx' });
    const heartbeat = setInterval(() => void utimes(own, new Date(), new Date()).catch(() => {}), HEARTBEAT_MS).unref();
    const release = (): void => {
      clearInterval(heartbeat);
      rmSync(own, { force: true });
    };
    const rival = await findRival(journal, own).catch((error: unknown) => {
      release();
      throw error;
    });
    if (!rival) return release;
    release();
    if (tries === TRIES) {
      throw new MailError(
        'INVALID_INPUT',
        `The journal ${quote(journal, 300)} is in use by process ${rival.pid}, which holds the lock ${quote(rival.name, 300)}. Wait for it to finish, or stop it.`,
      );
    }
    // Both may have stepped back.
    await sleep(Math.random() * 50);
  }
}

async function findRival(journal: string, own: string): Promise<{ pid: string; name: string } | undefined> {
  for (const name of await readdir(dirname(journal))) {
    const [, pid, place, start] =
      (name.startsWith(basename(journal)) && SUFFIX.exec(name.slice(basename(journal).length))) || [];
    const file = join(dirname(journal), name);
    if (pid === undefined || file === own) continue;
    const isAlive =
      place === placeOfThisProcess() ? isRunning(Number(pid)) && startOf(Number(pid)) === start : await isBeating(file);
    if (isAlive) return { pid, name };
    rmSync(file, { force: true });
  }
  return undefined;
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return systemCodeOf(error) === 'EPERM';
  }
}

async function isBeating(file: string): Promise<boolean> {
  const lastBeat = async (): Promise<number | undefined> => (await stat(file).catch(() => undefined))?.mtimeMs;
  const first = await lastBeat();
  if (first === undefined) return false;
  // Clocks differ between machines, so only a file that is very old is spared the whole wait.
  const deadline = Date.now() - first > 20 * SILENCE_MS ? 0 : Date.now() + SILENCE_MS;
  while (Date.now() < deadline) {
    await sleep(HEARTBEAT_MS / 10);
    const beat = await lastBeat();
    if (beat !== first) return beat !== undefined;
  }
  return false;
}

function placeOfThisProcess(): string {
  return digest(hostname() + fromProc(() => readlinkSync('/proc/self/ns/pid')));
}

/** Tells a process from a later one with the same id, and from its own corpse. Only Linux says. */
function startOf(pid: number): string {
  const status = fromProc(() => readFileSync(`/proc/${pid}/stat`, 'latin1'));
  const fields = status.slice(status.lastIndexOf(')') + 2).split(' ');
  const boot = fromProc(() => readFileSync('/proc/sys/kernel/random/boot_id', 'latin1'));
  return digest(fields[0] === 'Z' ? 'dead' : `${boot}${fields[19]}`);
}

function fromProc(read: () => string): string {
  try {
    return read();
  } catch {
    return '';
  }
}

function digest(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 8);
}
