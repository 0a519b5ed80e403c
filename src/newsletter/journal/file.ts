// Appends lines to a journal, and makes sure that they end up in the file that the next run will open.
//
// Editors and sync tools save by renaming a new file over the old one, or by overwriting it. Writes to the open file
// would then succeed and be lost. So one `stat` before each write checks that the path still leads to our file, at the
// size we left it. If it does not, the missing lines are put back from a private copy.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { appendFileSync, closeSync, openSync, readSync, unlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { amend, MailError, messageOf, systemCodeOf } from '../../errors/mail-error.js';
import { phrase, quote, term, type Wording } from '../../errors/wording.js';
import { HEADER, isWholeLine, startsAsJournal } from './format.js';
import { JournalLock } from './lock.js';

/** How often the file is checked while nothing is written, as under a low rate limit. */
const CHECK_EVERY_MS = 250;
const datasync = promisify(fs.fdatasync);

/** The device and inode say which file it is, whatever its name. */
interface OpenFile {
  fd: number;
  dev: bigint;
  ino: bigint;
}

export class JournalFile {
  /** The path as the user gave it, for messages. */
  readonly #name: string;
  readonly #path: string;
  readonly #isDurable: boolean;
  readonly #lock = new JournalLock();
  readonly #syncs = new Set<Promise<void>>();
  #file: OpenFile;
  /** Earlier files that live on under another name. They get every line too, so a run can resume from either name. */
  #moved: OpenFile[] = [];
  /** The size that the file has if nobody else has written to it. */
  #size = 0;
  #backup: JournalBackup | undefined;
  /** Runs from the end of `resumeAt` until `close`. */
  #timer: NodeJS.Timeout | undefined;
  /** A write that failed may have left half a line, so nothing more may follow it. */
  #failure: MailError | undefined;
  #isFailureReported = false;
  #closing: Promise<void> | undefined;

  /** Opens or creates the file. Call `lock` and then `resumeAt` before the first `append`. */
  constructor(path: string, isDurable: boolean) {
    this.#name = path;
    this.#path = resolve(path);
    this.#isDurable = isDurable;
    this.#file = this.#open();
  }

  get fd(): number {
    return this.#file.fd;
  }

  lock(): Promise<void> {
    return this.#lock.acquire(fs.realpathSync(this.#path), this.#file, fs.fstatSync(this.fd).nlink > 1);
  }

  /** Drops whatever follows `wholeBytes`, and gets the file ready for the next line. */
  resumeAt(wholeBytes: number): void {
    const realPath = fs.realpathSync(this.#path);
    if (fs.fstatSync(this.fd).size > wholeBytes) this.#truncate(this.#file, wholeBytes);
    if (wholeBytes === 0) fs.appendFileSync(this.fd, HEADER);
    else if (readChunk(this.fd, wholeBytes - 1).toString() !== '\n') fs.appendFileSync(this.fd, '\n');
    if (this.#isDurable) syncFolder(dirname(realPath));
    this.#size = fs.fstatSync(this.fd).size;
    this.#backup = new JournalBackup(realPath);
    this.#backup.fillFrom(this.fd);
    this.#timer = setInterval(() => this.#check(), CHECK_EVERY_MS).unref();
  }

  /** The write is synchronous. Once this returns, the kernel has the line, and it survives the death of the process. */
  append(line: string): void {
    if (this.#closing) throw new MailError('CLOSED', 'The journal has been closed.');
    this.#check();
    if (this.#failure) this.#fail(this.#failure);
    try {
      this.#backup!.append(line);
      for (const { fd } of this.#moved) fs.appendFileSync(fd, line);
      fs.appendFileSync(this.fd, line);
      this.#size += Buffer.byteLength(line);
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Resolves when the lines so far would survive a power loss. */
  async sync(): Promise<undefined> {
    const syncing = datasync(this.fd);
    this.#syncs.add(syncing);
    await syncing.catch((error: unknown) => this.#fail(error)).finally(() => this.#syncs.delete(syncing));
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  async #close(): Promise<void> {
    clearInterval(this.#timer);
    // Every claim has been written. An outcome that a failed sync loses leaves its reader in doubt, which is safe.
    await Promise.allSettled([...this.#syncs, datasync(this.fd)]);
    if (this.#timer) this.#check();
    this.#lock.release();
    for (const { fd } of [this.#file, ...this.#moved]) fs.close(fd, () => {});
    this.#backup?.close();
    if (this.#failure && !this.#isFailureReported) throw this.#failure;
  }

  #fail(error: unknown): never {
    this.#isFailureReported = true;
    throw (this.#failure ??= unwritable(this.#name, error));
  }

  #open(): OpenFile {
    const fd = fs.openSync(this.#path, 'a+', 0o600);
    const stats = fs.fstatSync(fd, { bigint: true });
    if (stats.isFile()) return { fd, dev: stats.dev, ino: stats.ino };
    fs.closeSync(fd);
    throw cannotWrite(this.#name, phrase`it is not a regular file. Set ${term('journal')} to the path of one`);
  }

  /** Windows cannot shorten a file that was opened for appending, so this opens it a second time. */
  #truncate(file: OpenFile, size: number): void {
    if (process.platform === 'win32') fs.truncateSync(this.#path, size);
    else fs.ftruncateSync(file.fd, size);
  }

  /** Restores the journal if it has changed. It never throws: a failure waits for the next `append`, or for `close`. */
  #check(): void {
    if (this.#failure) return;
    try {
      const stats = fs.statSync(this.#path, { bigint: true, throwIfNoEntry: false });
      if (!stats || !isSameFile(stats, this.#file) || Number(stats.size) !== this.#size) this.#restore();
    } catch (error) {
      this.#failure = this.#saveElsewhere(unwritable(this.#name, error));
    }
  }

  /** Adds the lines that the file at our path lacks. Lines that only that file has are kept. */
  #restore(): void {
    fs.mkdirSync(dirname(this.#path), { recursive: true });
    const isReplaced = this.#switchTo(this.#open());
    if (!startsAsJournal(readChunk(this.fd, 0).toString())) {
      throw cannotWrite(this.#name, 'some other file took its place during the run. Move that file away');
    }
    const { sharedBytes, hasEveryLine } = this.#backup!.compare(this.fd);
    if (!isReplaced && hasEveryLine && fs.fstatSync(this.fd).size > Math.max(this.#size, sharedBytes)) {
      // A second run has got past the lock, as it can while this process is suspended. We do not know whom it reached.
      const problem = 'another process has added to it during the run. Let that process finish, and then run again';
      this.#failure = cannotWrite(this.#name, problem);
      return;
    }
    const size = this.#endLastLine();
    // A file that has a header of its own must not get a second one.
    const start = sharedBytes > 0 || size === 0 ? sharedBytes : this.#backup!.headerBytes();
    this.#size = size + this.#backup!.copyTo(this.fd, start);
    fs.fdatasyncSync(this.fd);
    const realPath = fs.realpathSync(this.#path);
    if (this.#isDurable) syncFolder(dirname(realPath));
    this.#lock.extend(realPath, this.#file);
  }

  /** Makes `file` the one that is written to. Returns whether it is another file than before. */
  #switchTo(file: OpenFile): boolean {
    const isReplaced = !isSameFile(file, this.#file);
    const earlier = [this.#file, ...this.#moved];
    this.#file = file;
    this.#moved = [];
    for (const old of earlier) {
      const isCurrent = isSameFile(old, file);
      if (!isCurrent && fs.fstatSync(old.fd).nlink > 0) {
        this.#moved.push(old);
        continue;
      }
      if (!isCurrent) this.#lock.releaseInode(old);
      void Promise.allSettled(this.#syncs).then(() => fs.close(old.fd, () => {}));
    }
    return isReplaced;
  }

  /** A copy that was taken during a write ends in half a line, which this drops. Returns the size of the file. */
  #endLastLine(): number {
    const { size } = fs.fstatSync(this.fd);
    const tail = readChunk(this.fd, Math.max(0, size - 32 * 1024));
    const rest = tail.subarray(tail.lastIndexOf('\n') + 1);
    if (rest.length === 0) return size;
    if (isWholeLine(rest.toString())) {
      fs.appendFileSync(this.fd, '\n');
      return size + 1;
    }
    this.#truncate(this.#file, size - rest.length);
    return size - rest.length;
  }

  /** The last resort when the journal cannot be put back: writes its records to a new file, which the error names. */
  #saveElsewhere(error: MailError): MailError {
    const name = `${basename(this.#path)}.recovered-${randomBytes(4).toString('hex')}`;
    for (const folder of [dirname(this.#path), tmpdir()]) {
      const path = join(folder, name);
      try {
        const fd = fs.openSync(path, 'ax', 0o600);
        try {
          this.#backup!.copyTo(fd, 0);
          fs.fdatasyncSync(fd);
        } finally {
          fs.closeSync(fd);
        }
        const advice = `Its records are saved in ${quote(path, 600)}. Move that file to the journal's path before the next run.`;
        return amend(error, {}, phrase`${error.wording} ${advice}`);
      } catch {
        // The next folder may be writable.
      }
    }
    return amend(error, {}, phrase`${error.wording} It may lack records, so another run may send second copies.`);
  }
}

function isSameFile(one: { dev: bigint; ino: bigint }, other: OpenFile): boolean {
  return one.ino === other.ino && one.dev === other.dev;
}

/** A new file survives a power loss only once its folder has been synced. Windows cannot do that, and need not. */
function syncFolder(path: string): void {
  if (process.platform === 'win32') return;
  const fd = fs.openSync(path, 'r');
  try {
    fs.fsyncSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

// A private copy of the journal, from which records are put back when another program replaces or overwrites the file.
// It is a file without a name, so nothing else can touch it, and the system frees it when the process ends.

const CHUNK_BYTES = 64 * 1024;

class JournalBackup {
  readonly #fd: number;
  /** The newest lines wait here, so that most records cost no second write. */
  #buffered = '';

  /** The copy goes on the journal's disk, because the temporary folder is often held in memory. */
  constructor(journal: string) {
    const path = `${journal}.copy-${randomBytes(4).toString('hex')}`;
    this.#fd = openSync(path, 'ax+', 0o600);
    unlinkSync(path);
  }

  /** Takes in what the journal holds at the start of the run. */
  fillFrom(fd: number): void {
    copy(fd, 0, this.#fd);
  }

  append(line: string): void {
    this.#buffered += line;
    if (this.#buffered.length >= CHUNK_BYTES) this.#flush();
  }

  /** Compares another file with the copy. `sharedBytes` is the size of the whole lines with which both begin. */
  compare(fd: number): { sharedBytes: number; hasEveryLine: boolean } {
    this.#flush();
    let sharedBytes = 0;
    for (let position = 0; ;) {
      const [ours, theirs] = [readChunk(this.#fd, position), readChunk(fd, position)];
      if (ours.length === 0) return { sharedBytes, hasEveryLine: true };
      const same = ours.equals(theirs) ? -1 : ours.findIndex((byte, at) => byte !== theirs[at]);
      const lineEnd = (same < 0 ? ours : ours.subarray(0, same)).lastIndexOf('\n');
      if (lineEnd >= 0) sharedBytes = position + lineEnd + 1;
      if (same >= 0) return { sharedBytes, hasEveryLine: false };
      position += ours.length;
    }
  }

  /** The size of the copy's first line, which is the header. */
  headerBytes(): number {
    return readChunk(this.#fd, 0).indexOf('\n') + 1;
  }

  /** Appends the copy, from the byte `start` on, to another file. Returns how many bytes that was. */
  copyTo(fd: number, start: number): number {
    this.#flush();
    return copy(this.#fd, start, fd);
  }

  close(): void {
    closeSync(this.#fd);
  }

  #flush(): void {
    appendFileSync(this.#fd, this.#buffered);
    this.#buffered = '';
  }
}

/** Reads up to 64 KiB. The result is empty at the end of the file. */
export function readChunk(fd: number, position: number): Buffer {
  const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
  return buffer.subarray(0, readSync(fd, buffer, 0, CHUNK_BYTES, position));
}

function copy(from: number, start: number, to: number): number {
  let position = start;
  for (let chunk; (chunk = readChunk(from, position)).length > 0; position += chunk.length) appendFileSync(to, chunk);
  return position - start;
}

// Turns the system's reasons for not writing a journal into errors that say what to do.

const JOURNAL = term('journal');
// A run that starts with an empty journal sends to everybody again, so advice to go elsewhere says to take it along.
const MOVE_IT = phrase`set ${JOURNAL} to a path on another disk, and copy the journal there first if it exists`;
const NO_PERMISSION = phrase`permission is denied. Let this user write to the file and to its folder, which holds the lock`;
const NO_FOLDER = phrase`its folder does not exist. Create the folder, or correct ${JOURNAL}`;

const EXPLANATIONS: Record<string, Wording> = {
  EACCES: NO_PERMISSION,
  EPERM: NO_PERMISSION,
  ENOENT: NO_FOLDER,
  ENOTDIR: NO_FOLDER,
  EISDIR: phrase`it is a folder. Set ${JOURNAL} to a file in it, such as march.journal`,
  EROFS: phrase`its file system is read-only. Mount it for writing, or ${MOVE_IT}`,
  ENOSPC: phrase`its disk is full. Free some space and run again, or ${MOVE_IT}`,
  EDQUOT: phrase`the disk quota is used up. Free some space and run again, or ${MOVE_IT}`,
  EFBIG: phrase`it has reached the limit on a file's size. Raise the limit (ulimit -f), or ${MOVE_IT}`,
  EMFILE: 'too many files are open. Raise the limit (ulimit -n)',
  EBUSY: 'another program has locked it. Close that program',
  ENAMETOOLONG: phrase`its name, or that of its lock, is too long. Give ${JOURNAL} a shorter name`,
};

/** `problem` continues a sentence, and ends with the fix. */
function cannotWrite(path: string, problem: Wording, cause?: unknown): MailError {
  return new MailError('FILE_UNREADABLE', phrase`Cannot write the journal ${quote(path, 300)}: ${problem}.`, { cause });
}

/** Explains a system error. A MailError already has its explanation, and passes through. */
export function unwritable(path: string, cause: unknown): MailError {
  if (cause instanceof MailError) return cause;
  const problem = EXPLANATIONS[systemCodeOf(cause) ?? ''] ?? phrase`${messageOf(cause)}. Check its disk, or ${MOVE_IT}`;
  return cannotWrite(path, problem, cause);
}
