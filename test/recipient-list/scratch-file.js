import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { onTestFinished } from 'vitest';

/** A path in a folder that lasts as long as the test. The file exists if it has content. */
export function scratchFile(name, content) {
  const folder = mkdtempSync(path.join(tmpdir(), 'postwire-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  if (content !== undefined) writeFileSync(path.join(folder, name), content);
  return path.join(folder, name);
}
