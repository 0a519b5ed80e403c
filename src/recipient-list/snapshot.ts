import { createHash, randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { fileUnreadable } from '../errors/mail-error.js';
import { ListProblem } from './row.js';

const CHUNK_BYTES = 64 * 1024;
const MAX_BYTES_IN_MEMORY = 4 * 1024 * 1024;
/** A device or a pipe may never end, and must not fill the disk. */
const MAX_BYTES = 16 * 1024 ** 3;
const COPY_TRIES = 3;
const [read, appendFile] = [promisify(fs.read), promisify(fs.appendFile)];

/** There is no room for a copy in the temporary folder, or no such folder. */
class CopyFailure extends Error {}

/**
 * A file as it was at one moment, so that saving it during a run cannot give one reader another's data.
 * A small one is kept in memory. A large one is copied to a file without a name, of which even a kill leaves nothing.
 */
export class Snapshot {
  readonly size: number;
  /** It differs between two snapshots whose bytes may differ. */
  readonly version: string;
  #content: Buffer | number;
  /** Set where no copy could be made, and the descriptor is that of the file itself. */
  readonly #stamp: string | undefined;

  private constructor(content: Buffer | number, size: number, version: string, stamp?: string) {
    [this.#content, this.size, this.version, this.#stamp] = [content, size, version, stamp];
  }

  /** `path` must be a regular file. */
  static async ofFile(path: string | URL): Promise<Snapshot> {
    for (let tries = 1; ; tries++) {
      const original = Snapshot.#inPlace(path);
      try {
        const copy = await Snapshot.#copy(original.#chunksToEnd());
        original.close();
        return copy;
      } catch (error) {
        // Reading the file itself is still safe, since every read checks that it has not changed.
        if (error instanceof CopyFailure) return original;
        original.close();
        if (!(error instanceof ListProblem)) throw fileUnreadable(path, error);
        if (tries === COPY_TRIES) throw error;
      }
    }
  }

  /** Reads a pipe to its end. `name` is for messages. */
  static async ofStream(chunks: AsyncIterable<Buffer>, name: string | URL): Promise<Snapshot> {
    try {
      return await Snapshot.#copy(chunks);
    } catch (error) {
      throw fileUnreadable(name, error);
    }
  }

  async *chunks(start = 0, end = this.size): AsyncGenerator<Buffer> {
    for (let at = start; at < Math.min(end, this.size); at += CHUNK_BYTES) {
      yield await this.read(at, Math.min(CHUNK_BYTES, end - at));
    }
  }

  async read(position: number, length: number, into?: Buffer): Promise<Buffer> {
    const content = this.#content;
    if (typeof content !== 'number') return content.subarray(position, position + length);
    const { buffer, bytesRead } = await read(content, into ?? Buffer.allocUnsafe(length), 0, length, position);
    if (this.#stamp !== undefined && this.#stamp !== stampOf(fs.fstatSync(content))) {
      throw new ListProblem('it was changed while it was being read. Try again when it has been saved');
    }
    return buffer.subarray(0, bytesRead);
  }

  close(): void {
    if (typeof this.#content === 'number') fs.closeSync(this.#content);
    this.#content = Buffer.alloc(0);
  }

  /**
   * Some file systems report no size, so this does not rely on it. Each chunk overwrites the last, since a fast copy
   * would otherwise leave buffers behind faster than they are collected.
   */
  async *#chunksToEnd(): AsyncGenerator<Buffer> {
    const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
    for (let at = 0, chunk; (chunk = await this.read(at, CHUNK_BYTES, buffer)).length > 0; at += chunk.length)
      yield chunk;
  }

  static #inPlace(path: string | URL): Snapshot {
    try {
      const file = fs.openSync(path, 'r');
      const stats = fs.fstatSync(file);
      return new Snapshot(file, stats.size, stampOf(stats), stampOf(stats));
    } catch (error) {
      throw fileUnreadable(path, error);
    }
  }

  static async #copy(chunks: AsyncIterable<Buffer>): Promise<Snapshot> {
    const hash = createHash('sha256');
    const held: Buffer[] = [];
    let size = 0;
    let file: number | undefined;
    try {
      for await (const chunk of chunks) {
        if (size > MAX_BYTES) throw new Error('it is larger than 16 GiB');
        hash.update(chunk);
        held.push(file === undefined ? Buffer.from(chunk) : chunk);
        if ((size += chunk.length) <= MAX_BYTES_IN_MEMORY) continue;
        try {
          file ??= openNamelessFile();
          for (const piece of held.splice(0)) await appendFile(file, piece);
        } catch (cause) {
          throw new CopyFailure('it cannot be copied to the temporary folder. Make room there, or set TMPDIR', {
            cause,
          });
        }
      }
    } catch (error) {
      if (file !== undefined) fs.closeSync(file);
      throw error;
    }
    return new Snapshot(file ?? Buffer.concat(held), size, hash.digest('hex'));
  }
}

export function isRegularFile(path: string | URL): boolean {
  try {
    return fs.statSync(path).isFile();
  } catch {
    // Opening it will tell why.
    return false;
  }
}

function stampOf({ ino, size, mtimeMs }: fs.Stats): string {
  return `${ino} ${size} ${mtimeMs}`;
}

function openNamelessFile(): number {
  const path = join(tmpdir(), `postwire-${randomUUID()}`);
  const file = fs.openSync(path, 'wx+', 0o600);
  fs.unlinkSync(path);
  return file;
}
