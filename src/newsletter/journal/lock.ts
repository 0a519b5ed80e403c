// Keeps two runs from using one journal at the same time, which would send to the same readers twice.
//
// A process first creates a lock file with a name of its own, and then looks for the lock files of others. If two start
// at once, at least one sees the other and backs off. No name is used twice, so anybody can safely delete the lock file
// of a dead process.
//
// There are two such files. One is beside the journal, where other machines see it. The other is in the machine's
// temporary folder and is named after the journal's inode, so that every hard link to the journal leads to it.
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { readdir, stat, utimes } from 'node:fs/promises';
import { hostname, tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MailError, systemCodeOf } from '../../errors/mail-error.js';
import { quote } from '../../errors/wording.js';

/** The end of a lock file's name: the process id, its machine or container, its start time, and a random part. */
const SUFFIX = /^\.lock-(\d+)-([\da-f]{8})-([\da-f]{8})-[\da-f]{8}$/;
const HEARTBEAT_MS = 2000;
/** The holder touches its lock files regularly. One that we cannot look up counts as dead after this long without. */
const SILENCE_MS = 15_000;
const TRIES = 3;

/** Stands for the start time where there is no /proc. Released versions write this same value. */
const UNKNOWN_START = digest('undefined');

interface Inode {
  dev: bigint;
  ino: bigint;
}

export class JournalLock {
  /** Our lock files, by the part of their path that rivals share. */
  readonly #files = new Map<string, string>();
  readonly #heartbeat = setInterval(() => this.#touch(), HEARTBEAT_MS).unref();

  /** Throws if another run has the journal. `journal` is a real path, so that a symbolic link shares the lock. */
  async acquire(journal: string, inode: Inode, hasHardLinks: boolean): Promise<void> {
    await this.#acquire(journal, journal);
    try {
      await this.#acquire(prefixOf(inode), journal);
    } catch (error) {
      if (error instanceof MailError) throw error;
      // Containers often have no writable temporary folder. A journal that has only one name is safe without it.
      if (!hasHardLinks) return;
      const message = `The journal ${quote(journal, 300)} has several hard links, so its lock needs the folder ${quote(dirname(prefixOf(inode)), 300)}. Make that folder writable, or remove the other links.`;
      throw new MailError('FILE_UNREADABLE', message, { cause: error });
    }
  }

  /** Also covers a file that has replaced the journal, and puts back a lock file that was deleted with its folder. */
  extend(journal: string, inode: Inode): void {
    this.#create(journal);
    try {
      this.#create(prefixOf(inode));
    } catch {
      // The lock file beside the journal still holds.
    }
  }

  /** Call this when a file is gone, because the system may give its inode to some other journal. */
  releaseInode(inode: Inode): void {
    this.#remove(prefixOf(inode));
  }

  release(): void {
    clearInterval(this.#heartbeat);
    for (const prefix of this.#files.keys()) this.#remove(prefix);
  }

  async #acquire(prefix: string, journal: string): Promise<void> {
    for (let tries = 1; ; tries++) {
      const rival = await findRival(prefix, this.#create(prefix));
      if (!rival) return;
      this.#remove(prefix);
      if (tries === TRIES) {
        throw new MailError(
          'INVALID_INPUT',
          `The journal ${quote(journal, 300)} is in use by process ${rival.pid}, which holds the lock ${quote(rival.file, 600)}. Wait for it to finish, or stop it.`,
        );
      }
      // The rival may have seen us and backed off too. A random wait lets one of us go first.
      await sleep(Math.random() * 50);
    }
  }

  #create(prefix: string): string {
    const owner = `${process.pid}-${placeOfThisProcess()}-${startOf(process.pid)}`;
    const file = `${prefix}.lock-${owner}-${randomBytes(4).toString('hex')}`;
    writeFileSync(file, '', { flag: 'wx' });
    this.#remove(prefix);
    this.#files.set(prefix, file);
    return file;
  }

  #remove(prefix: string): void {
    const file = this.#files.get(prefix);
    if (file !== undefined) removeIfAllowed(file);
    this.#files.delete(prefix);
  }

  #touch(): void {
    for (const file of this.#files.values()) utimes(file, new Date(), new Date()).catch(() => {});
  }
}

/** TMPDIR is ignored where there is a /tmp, because it differs between users, and between a shell and a service. */
function prefixOf({ dev, ino }: Inode): string {
  return join(process.platform === 'win32' ? tmpdir() : '/tmp', `postwire-journal-${dev}-${ino}`);
}

/** Finds the lock file of a live process, other than `own`. It deletes those of dead processes on the way. */
async function findRival(prefix: string, own: string): Promise<{ pid: string; file: string } | undefined> {
  const [folder, stem] = [dirname(prefix), basename(prefix)];
  for (const name of await readdir(folder)) {
    const [, pid, place, start] = (name.startsWith(stem) && SUFFIX.exec(name.slice(stem.length))) || [];
    const file = join(folder, name);
    if (pid === undefined || file === own) continue;
    if (await isHeld(file, Number(pid), place!, start!)) return { pid, file };
    removeIfAllowed(file);
  }
  return undefined;
}

async function isHeld(file: string, pid: number, place: string, start: string): Promise<boolean> {
  if (place !== placeOfThisProcess()) return hasHeartbeat(file);
  if (!isRunning(pid)) return false;
  // The id may have gone to a new process. Without both start times, only the heartbeat can tell.
  const startNow = startOf(pid);
  return start === UNKNOWN_START || startNow === UNKNOWN_START ? hasHeartbeat(file) : start === startNow;
}

function removeIfAllowed(file: string): void {
  try {
    rmSync(file, { force: true });
  } catch {
    // It may belong to another user. A lock file that stays behind holds nothing once its process has ended.
  }
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return systemCodeOf(error) === 'EPERM';
  }
}

/** Watches a lock file until its holder touches it, or until it has been silent for too long. */
async function hasHeartbeat(file: string): Promise<boolean> {
  const lastBeat = async (): Promise<number | undefined> => (await stat(file).catch(() => undefined))?.mtimeMs;
  const first = await lastBeat();
  if (first === undefined) return false;
  // Clocks differ between machines, so the file's age alone decides only when it is very old.
  const deadline = Date.now() - first > 20 * SILENCE_MS ? 0 : Date.now() + SILENCE_MS;
  while (Date.now() < deadline) {
    await sleep(HEARTBEAT_MS / 10);
    const beat = await lastBeat();
    if (beat !== first) return beat !== undefined;
  }
  return false;
}

/** Identifies the machine and the container. A process id means something only within one of those. */
function placeOfThisProcess(): string {
  return digest(hostname() + fromProc(() => readlinkSync('/proc/self/ns/pid')));
}

/** A digest of when a process started, which tells it from a later one with the same id. A zombie matches no lock. */
function startOf(pid: number): string {
  const status = fromProc(() => readFileSync(`/proc/${pid}/stat`, 'latin1'));
  if (status === '') return UNKNOWN_START;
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
