// Holds the direction of imports between the folders of src. The linter finds cycles between files.
import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';

// Any folder may import a leaf, and a leaf only the leaves before it.
const LEAVES = ['errors', 'checking', 'waiting', 'content'];
const MAY_IMPORT = {
  errors: [],
  checking: [],
  waiting: [],
  content: [],
  encoding: [],
  address: [],
  token: [],
  dkim: [],
  table: [],
  message: ['address', 'encoding', 'dkim'],
  smtp: ['address'],
  mailer: ['message', 'address', 'dkim', 'smtp'],
  newsletter: ['mailer', 'message', 'address', 'encoding', 'smtp', 'token', 'table'],
  queue: ['newsletter', 'mailer', 'message', 'address'],
  verify: ['address', 'smtp', 'token'],
  eml: ['address', 'encoding'],
  nodemailer: ['mailer'],
  testing: ['eml'],
  'index.ts': ['address', 'message', 'mailer', 'smtp', 'dkim'],
};
const TYPES_ONLY = { testing: ['smtp'] };
const IMPORT = /\b(?:import|export)(\s+type\b)?[^'";]*?['"](\.\.?\/[^'"]+)['"]/g;

function isAllowed(from, to, typesOnly) {
  if (from === to || from === 'cli') return true;
  if (!(from in MAY_IMPORT)) return false;
  if (LEAVES.includes(from)) return LEAVES.indexOf(to) >= 0 && LEAVES.indexOf(to) < LEAVES.indexOf(from);
  return LEAVES.includes(to) || MAY_IMPORT[from].includes(to) || (typesOnly && TYPES_ONLY[from]?.includes(to));
}

const root = process.argv[2] ?? 'src';
const folderOf = (file) => file.split(path.sep)[0];
for (const file of readdirSync(root, { recursive: true }).filter((name) => name.endsWith('.ts'))) {
  for (const [, typesOnly, target] of readFileSync(path.join(root, file), 'utf8').matchAll(IMPORT)) {
    const [from, to] = [folderOf(file), folderOf(path.join(path.dirname(file), target))];
    if (isAllowed(from, to, Boolean(typesOnly))) continue;
    console.error(`${path.join(root, file)}: ${from} may not import ${to}`);
    process.exitCode = 1;
  }
}
