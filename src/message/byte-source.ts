import type { BigIntStats } from 'node:fs';
import { type FileHandle, open, stat } from 'node:fs/promises';
import { BASE64_LINE_BYTES } from '../encoding/base64.js';
import { fileUnreadable } from '../errors/mail-error.js';
import { asBuffer, type Binary, type LazyBytes } from '../wire/content.js';

/** Where an attachment's bytes are. A string is the absolute path of a file. */
export type ByteSource = Buffer | Blob | string;

/** Whole base64 lines, so that no bytes are carried from one chunk to the next. */
export const CHUNK_BYTES = BASE64_LINE_BYTES * 4096;

const CHANGED = 'it changed while it was being sent';
const snapshots = new WeakMap<Binary, WeakRef<Buffer>>();

/** A private copy of a caller's bytes. A thousand emails with the same attachment share one. */
export function snapshotOf(given: Binary): Buffer {
  const bytes = asBuffer(given);
  const earlier = snapshots.get(given)?.deref();
  if (earlier?.equals(bytes)) return earlier;
  const copy = Buffer.from(bytes);
  snapshots.set(given, new WeakRef(copy));
  return copy;
}

/**
 * Fixes what a source holds now: a later read gives those bytes or fails.
 * A chunk is valid only until the next is asked for, because files are read into buffers that are reused.
 */
export async function openSource(source: ByteSource): Promise<LazyBytes> {
  if (Buffer.isBuffer(source)) return { size: source.length, read: () => readMemory(source) };
  if (typeof source !== 'string') {
    // A Blob of a file that has changed fails on any read, and that should come before MAIL.
    await readBlobSlice(source, 0, 1);
    return { size: source.size, read: () => readBlob(source) };
  }
  try {
    const version = await stat(source, { bigint: true });
    if (!version.isFile())
      throw fileUnreadable(source, version.isDirectory() ? 'it is a folder' : 'it is not a regular file');
    await (await open(source)).close();
    return { size: Number(version.size), read: () => readFile(source, version) };
  } catch (error) {
    throw fileUnreadable(source, error);
  }
}

export async function readWhole(source: LazyBytes): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(source.size);
  let filled = 0;
  for await (const chunk of source.read()) filled += chunk.copy(bytes, filled);
  return bytes;
}

async function* readMemory(bytes: Buffer): AsyncGenerator<Buffer> {
  for (let at = 0; at < bytes.length; at += CHUNK_BYTES) yield bytes.subarray(at, at + CHUNK_BYTES);
}

async function* readBlob(blob: Blob): AsyncGenerator<Buffer> {
  for (let at = 0; at < blob.size; at += CHUNK_BYTES)
    yield await readBlobSlice(blob, at, Math.min(CHUNK_BYTES, blob.size - at));
}

async function readBlobSlice(blob: Blob, start: number, length: number): Promise<Buffer> {
  try {
    const bytes = asBuffer(new Uint8Array(await blob.slice(start, start + length).arrayBuffer()));
    if (bytes.length !== Math.min(length, blob.size)) throw new Error(CHANGED);
    return bytes;
  } catch (error) {
    throw fileUnreadable('an attached Blob', error);
  }
}

async function* readFile(path: string, version: BigIntStats): AsyncGenerator<Buffer> {
  const size = Number(version.size);
  const buffers = [0, 1].map(() => Buffer.allocUnsafe(Math.min(size, CHUNK_BYTES)));
  let file: FileHandle | undefined;
  try {
    const handle = (file = await open(path));
    const readAt = (position: number): Promise<{ bytesRead: number; buffer: Buffer }> | undefined => {
      if (position >= size) return undefined;
      const reading = handle.read(buffers.reverse()[0]!, 0, Math.min(CHUNK_BYTES, size - position), position);
      // It runs ahead of the consumer, who may never come for it.
      reading.catch(() => {});
      return reading;
    };
    await checkUnchanged(handle, version);
    for (let position = 0, reading = readAt(0); reading;) {
      const { bytesRead, buffer } = await reading;
      if (bytesRead === 0) throw new Error(CHANGED);
      position += bytesRead;
      reading = readAt(position);
      yield buffer.subarray(0, bytesRead);
    }
    await checkUnchanged(handle, version);
  } catch (error) {
    throw fileUnreadable(path, error);
  } finally {
    await file?.close();
  }
}

async function checkUnchanged(file: FileHandle, version: BigIntStats): Promise<void> {
  const now = await file.stat({ bigint: true });
  const isSame = (['ino', 'size', 'mtimeNs', 'ctimeNs'] as const).every((fact) => now[fact] === version[fact]);
  if (!isSame) throw new Error(CHANGED);
}
