import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Mailer } from '../../src/index.js';
import { startStrictServer } from '../support/strict-server.js';
import { note, notes, sendAll } from './emails.js';

const LARGE = note('large', { attachments: [{ filename: 'a.bin', content: Buffer.alloc(400_000) }] });

test.each(['none', 'starttls'])('mail goes out while the clock stands still (security: %s)', async (security) => {
  const server = await startStrictServer({ security });
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const mailer = new Mailer({ ...server.options, from: 'shop@example.com', auth: { user: 'u', password: 'p' } });
  await mailer.connect();
  await sendAll(mailer, [...notes(20), LARGE]);
  let failureCount = 0;
  for await (const { ok } of mailer.sendMany(Array(150).fill({}))) if (!ok) failureCount++;
  await mailer.disconnect();
  expect([server.messages.length, failureCount]).toEqual([21, 150]);
});

test('timers that were faked before the import stop nothing', async () => {
  const server = await startStrictServer();
  const program = `
    const alive = setInterval(() => {}, 1000);
    const never = () => new Promise(() => {});
    globalThis.queueMicrotask = globalThis.setImmediate = require('node:timers').setImmediate = never;
    require('node:timers/promises').setImmediate = never;
    import('postwire').then(async ({ Mailer }) => {
      const mailer = new Mailer('smtp://127.0.0.1:${server.port}?security=none', { from: 'shop@example.com' });
      await Promise.all(Array.from({ length: 10 }, () => mailer.send({ to: 'ann@example.net', text: 'a '.repeat(99_000) })));
      const { Newsletter } = await import('postwire/newsletter');
      const issue = new Newsletter({ id: 'a', from: 'shop@example.com', subject: 'Hi', html: '<p>Hi</p>', unsubscribe: false });
      await issue.send(mailer, [{ email: 'ann@example.net' }, { email: 'bob@example.net' }], { journal: false });
      await mailer.disconnect();
      clearInterval(alive);
    });`;
  await promisify(execFile)(process.execPath, ['--input-type=commonjs', '-e', program], { timeout: 60_000 });
  expect(server.messages).toHaveLength(12);
});
