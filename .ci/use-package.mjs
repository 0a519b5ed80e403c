// Uses the postwire that is installed, without its optional peers, in the folder given. The server runs here.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';
import { TestServer } from '../dist/testing/index.js';

const folder = process.argv[2];
const server = await TestServer.start({ auth: { user: 'ann', password: 'p@ss word' } });
const env = { ...process.env, SMTP_URL: server.url, NODE_EXTRA_CA_CERTS: path.join(folder, 'ca.pem') };
const entryPoints = Object.keys(JSON.parse(readFileSync('package.json', 'utf8')).exports)
  .filter((name) => !name.endsWith('.json'))
  .map((name) => `postwire${name.slice(1)}`);

function write(name, text) {
  writeFileSync(path.join(folder, name), text);
  return name;
}

async function run(command, ...args) {
  try {
    return (await promisify(execFile)(command, args, { cwd: folder, env, timeout: 120_000 })).stdout;
  } catch (error) {
    throw new Error(`${error.message}${error.stdout}`);
  }
}

const send = (subject) =>
  `new Mailer(process.env.SMTP_URL).send({ from: 'a@example.com', to: 'b@example.net', subject: '${subject}', html: '<p>Hi</p>' })`;

try {
  write('ca.pem', server.ca);
  const imports = entryPoints.map((name) => `import '${name}';`).join('');
  await run(
    process.execPath,
    write('send.mjs', `${imports} import { Mailer } from 'postwire'; await ${send('import')};`),
  );
  const requires = entryPoints.map((name) => `require('${name}');`).join('');
  await run(
    process.execPath,
    write('send.cjs', `${requires} const { Mailer } = require('postwire'); ${send('require')};`),
  );
  await run(
    'node_modules/.bin/postwire',
    ...'send --from a@example.com --to b@example.net --subject binary --text Hi'.split(' '),
  );
  assert.deepEqual(
    server.messages.map(({ email }) => `${email.subject}: ${email.text.trim()}`),
    ['import: Hi', 'require: Hi', 'binary: Hi'],
  );

  const withoutPeer = "require('postwire/testing').TestServer.start().catch((error) => console.log(error.message))";
  assert.match(await run(process.execPath, '-e', withoutPeer), /npm install --save-dev smtp-server/);

  // The published types must stand without our development dependencies, also for those who check libraries.
  const types = write('types.mts', entryPoints.map((name, at) => `export * as entry${at} from '${name}';`).join('\n'));
  const flags = ['--strict', '--noEmit', '--module', 'nodenext', '--target', 'es2022', '--types', 'node'];
  await run(path.resolve('node_modules/.bin/tsc'), ...flags, '--typeRoots', path.resolve('node_modules/@types'), types);
  console.log(`import, require(), the binary and the types work in ${folder}`);
} finally {
  await server.close();
}
