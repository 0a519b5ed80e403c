import { expect, it } from 'vitest';
import { until } from '../support/strict-server.js';
import { loopbackZone, startDns, startMailHost } from '../verify/network.js';
import { workplace } from './cli-kit.js';
import { readCsv } from './newsletter-kit.js';

async function verifyWith(zone) {
  const { resolver, queries } = await startDns(zone);
  return { command: `verify --dns-server ${resolver.getServers()[0]}`, queries };
}

it('prints a table, and exits with 1 if an address is undeliverable', async () => {
  const { command } = await verifyWith(loopbackZone('example.net'));
  expect((await workplace().run(`${command} ann@example.net`)).code).toBe(0);
  const { code, stdout } = await workplace().run(`${command} ann@example.net bob@gmail.con`);
  expect(code).toBe(1);
  expect(stdout.split('\n').map((line) => line.split(/ {2,}/))).toEqual([
    ['ADDRESS', 'VERDICT', 'REASON', 'NOTES'],
    ['ann@example.net', 'unknown', 'not-probed'],
    ['bob@gmail.con', 'undeliverable', 'no-such-domain', 'did you mean bob@gmail.com?'],
    [''],
  ]);
});

it('exits with 3 when the name server fails', async () => {
  const { command } = await verifyWith({ 'example.net': 'fail' });
  expect(await workplace().json(`${command} ann@example.net`)).toMatchObject({
    code: 3,
    results: [{ reason: 'dns-failure' }],
  });
});

it("keeps a list's order in CSV, with no formula and no escape sequence", async () => {
  const { command } = await verifyWith(loopbackZone('example.net'));
  const input = 'Email,Name\nann@example.net,A\n=cmd(),B\nx\x1b[2J,C\nann@example.net,D\n';
  const { stdout } = await workplace().run(`${command} --list - --csv`, { input });
  expect(readCsv(stdout).map(({ email, mx }) => [email, mx])).toEqual([
    ['ann@example.net', 'mx.example.net'],
    ["'=cmd()", ''],
    ['x\\u001b[2J', ''],
    ['ann@example.net', 'mx.example.net'],
  ]);
});

it('probes when asked to', async () => {
  const [{ command }, { port }] = [await verifyWith(loopbackZone('example.net')), await startMailHost()];
  const probe = `--probe-from me@example.org --client-name probe.example.org --probe-port ${port} --allow-private-hosts`;
  expect(await workplace().json(`${command} ${probe} ann@example.net bob@example.net`)).toMatchObject({
    results: [{ reason: 'accepted' }, { reason: 'no-such-user', reply: { code: 550 } }],
    summary: { deliverable: 1, undeliverable: 1 },
  });
});

it('gives whole JSON with what is finished after Ctrl-C', async () => {
  const { command, queries } = await verifyWith({ 'example.net': 'silent' });
  const { child, ended } = workplace().start(`${command} ann@example.net nobody --json`);
  await until(() => queries.length > 0);
  child.kill('SIGINT');
  const { code, stdout } = await ended;
  expect({ code, ...JSON.parse(stdout) }).toMatchObject({
    code: 130,
    results: [{ input: 'nobody' }],
    error: { code: 'ABORTED' },
  });
});

it('ends quietly when its reader goes away', async () => {
  const list = Array.from({ length: 20_000 }, (_, n) => `user${n}@example.net`).join('\n');
  const { child, ended } = workplace({ 'list.txt': list }).start('verify --offline --list list.txt');
  child.stdout.once('data', () => child.stdout.destroy());
  const { code, stderr } = await ended;
  expect(code).toBe(0);
  expect(stderr).not.toMatch(/EPIPE|20,000 unknown/);
});

it.each([
  ['verify --offline', '--list FILE'],
  ['verify --offline list.csv', 'use --list "list.csv"'],
  ['verify --offline --list list.csv', '--email-column'],
  ['verify --dns-server 127.0.0.1:WRAPPED nobody', 'takes an IP address'],
  ['verify --dns-server 127.0.0.1:PORT --probe-from me@example.org nobody', '--client-name: is required'],
  [
    'verify --dns-server 127.0.0.1:PORT --probe-from me@example.org --client-name example.org --probe-port WRAPPED nobody',
    'Invalid options: --probe-port: must',
  ],
])('names the fix for: %s', async (pattern, advice) => {
  const port = Number((await verifyWith({})).command.split(':')[1]);
  const args = pattern.replace('PORT', port).replace('WRAPPED', port + 65_536);
  const place = workplace({ 'list.csv': 'Work email,Home email\na@example.net,b@example.net\n' });
  expect(await place.run(args)).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(advice) });
});
