import { spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';

let child;
let origin;
let output = '';

const printed = (pattern) =>
  vi.waitFor(() => {
    expect(output).toMatch(pattern);
    return pattern.exec(output)[1];
  }, 30_000);

async function post(path, fields) {
  const response = await fetch(new URL(path, origin), { method: 'POST', body: new URLSearchParams(fields) });
  return `${response.status} ${await response.text()}`;
}

beforeAll(async () => {
  const script = fileURLToPath(new URL('../../examples/signup/server.js', import.meta.url));
  child = spawn(process.execPath, [script], { env: { PORT: '0' }, stdio: ['ignore', 'pipe', 'inherit'] });
  child.stdout.on('data', (chunk) => (output += chunk));
  origin = await printed(/Sign up at (\S+)\n/);
});
afterAll(() => child.kill());

test('mails a link, which confirms the address once its button is pressed', async () => {
  expect(await post('/signup', { email: 'ann@example.net' })).toMatch(/^200 .*sent a link to ann@example.net/s);
  const link = await printed(/Mail to ann@example.net:.*?(http\S+)\s/s);
  const page = await (await fetch(link)).text();
  expect(page).not.toContain('is confirmed');
  const [, token] = /name="token" value="(.+)"/.exec(page);
  expect(await post('/confirm', { token: token.slice(0, -1) })).toMatch(/^400 .*not valid/s);
  expect(await post('/confirm', { token })).toMatch(/^200 .*ann@example.net is confirmed/s);
});

test('asks about a slip, and takes the address if the visitor insists', async () => {
  const email = 'bo@example.con';
  expect(await post('/signup', { email })).toMatch(/^422 .*Did you mean bo@example.com\?/s);
  expect(await post('/signup', { email, checked: email })).toMatch(/^200 /);
});

test('refuses what is no address, and shows it as text', async () => {
  const page = await post('/signup', { email: '"><b>bold' });
  expect(page).toMatch(/^422 .*cannot get mail/s);
  expect(page).not.toContain('<b>');
  expect(await post('/signup', { email: 'a'.repeat(5000) })).toMatch(/^413 /);
});
