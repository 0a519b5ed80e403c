import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { scratchFile } from '../recipient-list/scratch-file.js';

const script = (name) => fileURLToPath(new URL(`../../examples/newsletter/${name}`, import.meta.url));

test('the example sends once, and skips a reader who has used its link', async () => {
  const folder = scratchFile('state');
  const env = { ...process.env, NEWSLETTER_FOLDER: folder, PORT: '0', SMTP_URL: '', NO_COLOR: '1' };
  const server = spawn(process.execPath, [script('unsubscribe-server.js')], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => server.kill());
  [env.SITE_URL] = /http\S+/.exec(await once(server.stdout, 'data'));
  const send = async (issue) =>
    (await promisify(execFile)(process.execPath, [script('send.js'), issue], { env })).stdout;

  const first = await send('march');
  expect(first.match(/^sent /gm)).toHaveLength(4);
  expect(first).toMatch(/^failed +Line 7:/m);
  expect((await send('march')).match(/^alreadySent /gm)).toHaveLength(4);

  const [link] = /http:[^"]+token=[^"]+/.exec(readFileSync(path.join(folder, 'preview.html'), 'utf8'));
  expect(await (await fetch(link, { method: 'POST' })).text()).toContain('You are unsubscribed');
  expect(await send('april')).toMatch(/^suppressed +ann@example.net/m);
});
