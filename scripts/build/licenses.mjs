// Lists each inlined package with its version and licence, since its own folder does not reach the user.
import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { packageFolderOf, readManifest, writeToDist } from './project.mjs';

function noticeOf(folder) {
  const { name, version, license, author } = readManifest(folder);
  const texts = readdirSync(folder)
    .filter((file) => /^(licen[cs]e|copying|notice)/i.test(file))
    .map((file) => readFileSync(path.join(folder, file), 'utf8').trim());
  if (texts.length === 0) {
    // A few packages have their licence only at the end of their README, or only name it.
    const readme = readdirSync(folder).find((file) => /^readme/i.test(file));
    const section = readme && /^#*\s*licen[cs]e\b[^]*/im.exec(readFileSync(path.join(folder, readme), 'utf8'))?.[0];
    if (!section && !license) throw new Error(`${name} states no licence, so it cannot be inlined.`);
    if (author) texts.push(`By ${author.name ?? author}.`);
    if (section) texts.push(section.trim());
  }
  return [`${name} ${version}${license ? ` (${license})` : ''}`, ...texts].join('\n\n');
}

export function writeLicenses(files) {
  const folders = new Set(files.map(packageFolderOf).filter(Boolean));
  const notices = [...new Set([...folders].map(noticeOf))].toSorted((a, b) => a.localeCompare(b));
  const parts = ['The files in this folder include code of the packages below.', ...notices];
  writeToDist('THIRD-PARTY-LICENSES.txt', `${parts.join(`\n\n${'-'.repeat(80)}\n\n`)}\n`);
}
