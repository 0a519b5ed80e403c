import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { at, startStrictServer } from '../support/strict-server.js';

/** Runs a script against the built package. It must end by itself, with every await settled. */
async function runScript(server, options, body, inputType = 'module') {
  const load =
    inputType === 'module' ? "import { Mailer } from 'postwire';" : "const { Mailer } = require('postwire');";
  const script = `${load}
    const mailer = new Mailer(${JSON.stringify({ ...server.options, from: 'shop@example.com', ...options })});
    const send = (options) => mailer.send({ to: 'ann@example.net', text: 'Hi' }, options).then(() => 'sent', (error) => error.code).then(console.log);
    ${body}`;
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [`--input-type=${inputType}`, '-e', script], {
    timeout: 30_000,
  });
  return `${stdout}${stderr}`.trim().split('\n');
}

test.each(['tls', 'starttls', 'none'])('a script that never disconnects ends by itself (%s)', async (security) => {
  expect(
    await runScript(await startStrictServer({ security }), {}, 'await mailer.connect(); await send(); await send();'),
  ).toEqual(['sent', 'sent']);
});

test('a script that does not even await stays for retries and the rate limit', async () => {
  const server = await startStrictServer({ script: at('RCPT', '450 later', 1) });
  const options = { retry: { delayMs: 100 }, rateLimit: { messages: 1, perMs: 100 } };
  expect(await runScript(server, options, 'send(); send();', 'commonjs')).toEqual(['sent', 'sent']);
});

test('a script ends after a time-out', async () => {
  const server = await startStrictServer({ script: at('STORED', 'hang') });
  expect(await runScript(server, { timeouts: { finalReplyMs: 50 } }, 'await send();')).toEqual(['TIMEOUT']);
});

test.each([
  ['a greeting', at('GREETING', 'hang'), {}],
  ['a retry', at('RCPT', '450 later'), { retry: { delayMs: 600_000 } }],
  ['a pause', at('GREETING', '421 busy'), { retry: { delayMs: 600_000 } }],
])('a script ends after it aborts the wait for %s', async (_, script, options) => {
  const server = await startStrictServer({ script });
  expect(
    await runScript(
      server,
      { ...options, timeouts: { connectMs: 600_000 } },
      'await send({ signal: AbortSignal.timeout(500) });',
    ),
  ).toEqual(['ABORTED']);
});

test('a further connection that never opens does not keep a script alive', async () => {
  const server = await startStrictServer();
  const body = `const { connect } = await import('node:net');
    const { setTimeout: sleep } = await import('node:timers/promises');
    let dials = 0;
    const createSocket = async ({ host, port, signal }) => (dials++ ? sleep(600_000, 0, { signal }) : connect(port, host));
    const options = { pool: { maxConnections: 2 }, timeouts: { connectMs: 600_000 }, createSocket };
    const pooled = new Mailer({ ...${JSON.stringify(server.options)}, ...options });
    await Promise.all([1, 2, 3].map(() => pooled.send({ from: 'shop@example.com', to: 'ann@example.net', text: 'Hi' })));
    console.log(dials);`;
  expect(await runScript(server, {}, body)).toEqual(['2']);
});
