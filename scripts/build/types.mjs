// Writes the declarations. They are CommonJS, which every resolution mode can read, with an ES module in front of each
// entry point. A project that mixes both formats thus sees one `Mailer` type, as it gets one class.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { readManifest, writeToDist } from './project.mjs';

const RELATIVE_IMPORT = /(?:from |import\(?\s?)['"](\.[^'"]+)\.js['"]/g;

async function emitDeclarations(folder) {
  const typescript = path.dirname(createRequire(import.meta.url).resolve('typescript/package.json'));
  const tsc = path.join(typescript, readManifest(typescript).bin.tsc);
  const child = spawn(process.execPath, [tsc, '--emitDeclarationOnly', '--outDir', folder], { stdio: 'inherit' });
  const [code] = await once(child, 'exit');
  if (code !== 0) throw new Error('The source has type errors.');
}

export async function writeTypes(entries) {
  const folder = mkdtempSync(path.join(tmpdir(), 'postwire-types-'));
  try {
    await emitDeclarations(folder);
    // Only what an entry point reaches is shipped. The set grows while it is walked.
    const modules = new Set(Object.values(entries).map((source) => source.slice('src/'.length, -'.ts'.length)));
    for (const module of modules) writeToDist(`types/${module}.d.mts`, "export * from './index.js';\n");
    for (const module of modules) {
      const text = readFileSync(path.join(folder, `${module}.d.ts`), 'utf8');
      writeToDist(`types/${module}.d.ts`, text);
      for (const [, target] of text.matchAll(RELATIVE_IMPORT)) modules.add(path.posix.join(module, '..', target));
    }
    writeToDist('types/package.json', '{ "type": "commonjs" }\n');
  } finally {
    rmSync(folder, { recursive: true });
  }
}
