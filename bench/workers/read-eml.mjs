// Parses a file, streams its attachment out, and checks every byte.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { readEml } from 'postwire/eml';
import { readTask, report } from '../task.mjs';

const { file, sha256 } = readTask();
const start = performance.now();
const { attachments } = await readEml(file);
const hash = createHash('sha256');
for await (const chunk of attachments[0].stream()) hash.update(chunk);
assert.equal(hash.digest('hex'), sha256);
report({ ms: performance.now() - start });
