// What the steps of the build share. They run in the project's folder, as every npm script does.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';

export const readManifest = (folder) => JSON.parse(readFileSync(path.join(folder, 'package.json'), 'utf8'));
export const manifest = readManifest('.');

export function writeToDist(name, text, options) {
  const file = path.join('dist', name);
  mkdirSync(path.dirname(file), { recursive: true });
  writeFileSync(file, text, options);
}

/** The folder of the installed package that holds `file`, or undefined for a file of our own. */
export function packageFolderOf(file) {
  if (file.startsWith(path.resolve('src'))) return undefined;
  return /^.*[\\/]node_modules[\\/](?:@[^\\/]+[\\/])?[^\\/]+/.exec(file)?.[0];
}
