import { expect, test, vi } from 'vitest';
import { TestServer } from '../../src/testing/index.js';
import { workplace, workplaceWithServer } from './cli-kit.js';

test('prints where to send and where to read, and stops on Ctrl-C with a page open', async () => {
  const place = workplace();
  const { child, output, ended } = place.start('inbox --port 0 --web-port 0');
  await vi.waitFor(() => expect(output.stderr).toContain('10,000 messages or 500 MB'), 30_000);
  await vi.waitFor(() => expect(output.stdout).toContain('Read the mail'), 30_000);
  const [, SMTP_URL, webUrl] = /^SMTP_URL=(\S+)\nRead the mail at (http:\/\/127\.0\.0\.1:\d+)\n$/.exec(output.stdout);
  const args = 'send --from a@example.com --to b@example.net --subject Hello --text Hi';
  expect(await place.run(args, { env: { SMTP_URL } })).toMatchObject({ code: 0 });
  expect((await (await TestServer.connect(webUrl)).next()).email.subject).toBe('Hello');
  expect(await (await fetch(webUrl)).text()).toContain('<title>postwire inbox');
  await fetch(`${webUrl}/api/events`);
  child.kill('SIGINT');
  expect(await ended).toMatchObject({ code: 0 });
});

test.each([
  ['--port', '--web-port'],
  ['--web-port', '--port'],
])('names %s when its port is in use', async (taken, free) => {
  const place = await workplaceWithServer();
  const result = await place.run(`inbox ${taken} ${place.server.options.port} ${free} 0`);
  expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining(`in use. Choose another with ${taken},`) });
});

test.each([
  ['--port', '70000'],
  ['--host', ''],
  ['--allow-host', 'http://mail'],
  ['--max-messages', '0'],
])('refuses %s "%s"', async (flag, value) => {
  expect(await workplace().run(['inbox', flag, value])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(flag),
  });
});
