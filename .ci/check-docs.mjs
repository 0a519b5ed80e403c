// Type-checks each ```ts block of the README and docs as a module of its own, and follows their links within the project.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import path from 'node:path';

const pages = ['README.md', ...readdirSync('docs').map((name) => `docs/${name}`)];
const withoutCode = (text) => text.replace(/^```[^]*?^```/gm, '');

function anchorsOf(page) {
  const headings = withoutCode(readFileSync(page, 'utf8')).match(/^#+ .*/gm);
  return headings.map((line) =>
    line
      .replace(/^#+ /, '')
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

for (const page of pages) {
  for (const [link, file, anchor] of withoutCode(readFileSync(page, 'utf8')).matchAll(
    /\]\((?!\w+:)([^)#]*)(?:#([^)]*))?\)/g,
  )) {
    const target = file ? path.join(path.dirname(page), file) : page;
    if (existsSync(target) && (!anchor || anchorsOf(target).includes(anchor))) continue;
    console.error(`${page}: the link ${link.slice(1)} leads nowhere`);
    process.exitCode = 1;
  }
}

// Inside the project, so that 'postwire' resolves to the built package.
const folder = mkdtempSync('docs-check-');
try {
  for (const page of pages) {
    const text = readFileSync(page, 'utf8');
    for (const { 1: code, index } of text.matchAll(/^```(?:ts|typescript)\n([^]*?)^```/gm)) {
      // Padded, so that an error has the line number of the page.
      const line = text.slice(0, index).split('\n').length;
      writeFileSync(
        path.join(folder, `${path.basename(page)}.${line}.ts`),
        `${'\n'.repeat(line)}${code}\nexport {};\n`,
      );
    }
  }
  const compilerOptions = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    module: 'nodenext',
    target: 'es2022',
    lib: ['es2023', 'esnext.disposable'],
    types: ['node'],
  };
  writeFileSync(path.join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
  if (spawnSync('npx', ['tsc', '--project', folder], { stdio: 'inherit' }).status !== 0) process.exitCode = 1;
} finally {
  rmSync(folder, { recursive: true });
}
