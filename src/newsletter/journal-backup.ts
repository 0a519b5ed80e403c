// A private copy of the journal, from which records are put back when another program replaces or overwrites the file.
// It is a file without a name, so nothing else can touch it, and the system frees it when the process ends.
import { randomBytes } from 'node:crypto';
import { appendFileSync, closeSync, openSync, readSync, unlinkSync } from 'node:fs';

const CHUNK_BYTES = 64 * 1024;

export class JournalBackup {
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
