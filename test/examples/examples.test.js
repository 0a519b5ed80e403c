import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { at, failureOf, startStrictServer } from '../support/strict-server.js';

const EXPECTED = {
  'demo.js': [
    /3 message\(s\) over 1 verified STARTTLS/,
    /Bienvenue au café ☕/,
    /image\/png logo.png/,
    /text\/csv reçu.csv/,
    /List-Unsubscribe: <https/,
  ],
  'transactional.js': [/Accepted as <.+@example.com>/, /https:\/\/example.com\/reset\?token=8f3a/],
  'failover.js': [/main is down/, /Order 6 went through standby/, /mail_sent_total.server="main". 3/],
  'several.js': [/Wednesday: sent/, /3 message\(s\) over 1 /],
  'attachments.js': [/multipart\/related/, /licence.txt/, /application\/json order.json/],
  'integration-test.js': [/pass 2/, /fail 0/],
};

function run(name, env) {
  return promisify(execFile)(process.execPath, [`examples/${name}`], {
    env: { ...process.env, SMTP_URL: '', MAIL_TO: '', MAIL_FROM: '', ...env },
  });
}

test.each(readdirSync('examples').filter((name) => name.endsWith('.js') && name !== 'destination.js'))(
  '%s runs',
  async (name) => {
    const { stdout } = await run(name);
    expect(EXPECTED[name].filter((pattern) => !pattern.test(stdout))).toEqual([]);
  },
);

test('the demo sends to SMTP_URL and MAIL_TO when they are set', async () => {
  const server = await startStrictServer({ script: at('RCPT', '550 5.1.1 unknown', 4) });
  const env = { SMTP_URL: `smtp://127.0.0.1:${server.port}?security=none`, MAIL_TO: 'me@example.org' };
  await run('demo.js', env);
  expect(server.messages.map(({ to, connection }) => [to[0], connection])).toEqual(
    Array(3).fill(['me@example.org', 1]),
  );
  expect(await failureOf(run('demo.js', env))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^RECIPIENTS_REJECTED: .*\n$/),
  });
});
