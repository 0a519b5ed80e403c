import { type FileHandle, lstat, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Part } from '../../eml/part.js';
import { systemCodeOf } from '../../errors/mail-error.js';
import { makeFolder, unwritable } from '../output/files.js';
import { safeNameOf } from './file-names.js';

export interface SavedPart {
  section: string;
  path: string;
}

/** Saves each part as a new file directly in `folder`. */
export async function extract(parts: readonly Part[], folder: string): Promise<SavedPart[]> {
  if (parts.length > 0) makeFolder(folder);
  const lastNumbers = new Map<string, number>();
  const saved: SavedPart[] = [];
  for (const part of parts) {
    const { path, file } = await createFile(folder, part, lastNumbers);
    try {
      await pipeline(part.stream(), file.createWriteStream());
    } catch (error) {
      await rm(path, { force: true });
      throw unwritable(path, error);
    }
    saved.push({ section: part.section, path });
  }
  return saved;
}

async function createFile(
  folder: string,
  part: Part,
  lastNumbers: Map<string, number>,
): Promise<{ path: string; file: FileHandle }> {
  const { stem, extension } = safeNameOf(part);
  const key = (stem + extension).toLowerCase();
  for (let number = (lastNumbers.get(key) ?? 0) + 1; ; number++) {
    const path = join(folder, `${stem}${number === 1 ? '' : `-${number}`}${extension}`);
    lastNumbers.set(key, number);
    // "wx" refuses whatever exists, but on Windows it follows a link that leads nowhere.
    if (await lstat(path).catch(() => undefined)) continue;
    try {
      return { path, file: await open(path, 'wx') };
    } catch (error) {
      if (systemCodeOf(error) !== 'EEXIST') throw unwritable(path, error);
    }
  }
}
