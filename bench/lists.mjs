// What the newsletter workloads need on disk.
import { generateKeyPairSync } from 'node:crypto';
import { appendFileSync, mkdtempSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { scratch } from './harness.mjs';
import { recipient } from './workloads.mjs';

export function writeList(count) {
  const list = path.join(scratch, `${count}.csv`);
  writeFileSync(list, `${Object.keys(recipient(0)).join()}\n`);
  for (let start = 0; start < count; start += 1000) {
    const rows = Array.from({ length: Math.min(1000, count - start) }, (_, i) => Object.values(recipient(start + i)));
    appendFileSync(list, `${rows.join('\n')}\n`);
  }
  return list;
}

export const newJournal = () => path.join(mkdtempSync(path.join(scratch, 'run-')), 'journal');

export const dkimKey = () =>
  generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ type: 'pkcs8', format: 'pem' });
