import type { Stats } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { fileUnreadable } from '../errors/mail-error.js';

const CHUNK_BYTES = 64 * 1024;

/** The bytes of a message, which can be read again at will. */
export interface Source {
  /** A chunk is only lent: it must not be changed, and may be overwritten by the next. */
  read(start: number, end: number): Iterable<Buffer> | AsyncIterable<Buffer>;
  /** The message was once a string, so unencoded text in it is UTF-8, whatever its label says. */
  isUnicode: boolean;
}

export function memorySource(bytes: Buffer, isUnicode = false): Source {
  function* read(start: number, end: number): Generator<Buffer> {
    for (let at = start; at < end; at += CHUNK_BYTES) yield bytes.subarray(at, Math.min(at + CHUNK_BYTES, end));
  }
  return { read, isUnicode };
}

/** Holds the file open only during a read, so a parsed email needs no closing. */
export function fileSource(path: string, original: Stats): Source {
  const changed = 'it has changed since it was parsed; call readEml again';
  async function* read(start: number, end: number): AsyncGenerator<Buffer> {
    let file: FileHandle | undefined;
    try {
      file = await open(path);
      const { size, mtimeMs } = await file.stat();
      if (size !== original.size || mtimeMs !== original.mtimeMs) throw fileUnreadable(path, changed);
      const buffer = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, end - start));
      for (let at = start; at < end;) {
        const { bytesRead } = await file.read(buffer, 0, Math.min(buffer.length, end - at), at);
        if (bytesRead === 0) throw fileUnreadable(path, changed);
        at += bytesRead;
        yield buffer.subarray(0, bytesRead);
      }
    } catch (error) {
      throw fileUnreadable(path, error);
    } finally {
      await file?.close();
    }
  }
  return { read, isUnicode: false };
}

/** Copies chunks that are known to have `size` bytes in all into one buffer. */
export async function gather(chunks: ReturnType<Source['read']>, size: number): Promise<Buffer> {
  const bytes = Buffer.alloc(size);
  let filled = 0;
  for await (const chunk of chunks) filled += chunk.copy(bytes, filled);
  return bytes;
}
