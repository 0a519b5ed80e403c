import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { expect, it, onTestFinished } from 'vitest';
import { MailError } from '../../src/index.js';
import { TestServer } from '../../src/testing/index.js';
import { openInbox } from '../inbox/inbox-kit.js';

const timeoutMs = 60_000;

async function connected() {
  const inbox = await openInbox();
  return { inbox, remote: await TestServer.connect(inbox.webUrl) };
}

it('gives the same message objects as a TestServer', async () => {
  const { inbox, remote } = await connected();
  const html = '<a href="https://example.com/?a=1&amp;b=2">Go</a>';
  const attachments = [{ filename: 'a.bin', content: Buffer.from([0, 255]) }];
  const route = await inbox.send({ subject: 'Grüße', bcc: 'hidden@example.net', html, attachments });
  const { envelope, raw, email, links, ...rest } = await remote.next();
  expect(envelope).toEqual({ from: 'shop@example.com', to: ['ann@example.net', 'hidden@example.net'] });
  expect(raw).toEqual((await inbox.call(`${route}/eml`)).bytes);
  expect([email.subject, await email.attachments[0].bytes()]).toEqual(['Grüße', Buffer.from([0, 255])]);
  expect([links, rest]).toEqual([[{ url: 'https://example.com/?a=1&b=2', text: 'Go' }], {}]);
});

it('gives tests that run side by side each their own mail', async () => {
  const { inbox } = await connected();
  const addresses = Array.from({ length: 12 }, (_, n) => `user${n}@example.net`);
  const waits = addresses.map(async (to) => (await TestServer.connect(inbox.webUrl)).next({ to, timeoutMs }));
  for (const to of addresses.toReversed()) await inbox.send({ to, subject: to });
  expect((await Promise.all(waits)).map(({ email }) => email.subject)).toEqual(addresses);
});

it('gives a message to each of its recipients once', async () => {
  const { inbox, remote } = await connected();
  await inbox.send({ to: ['ann@example.net', 'bob@example.net'] });
  await remote.next({ to: 'ANN@example.net' });
  const error = await remote.next({ to: 'ann@example.net', timeoutMs: 0 }).catch((caught) => caught);
  expect(error).toBeInstanceOf(MailError);
  expect(error).toMatchObject({ code: 'TIMEOUT', message: expect.stringContaining('is for "bob@example.net"') });
  await expect(remote.next({ timeoutMs: 0 })).rejects.toMatchObject({ code: 'TIMEOUT' });
  expect((await remote.next({ to: 'bob@example.net' })).email.subject).toBe('Hello');
});

it('gives no message to a test that has gone away, and none that was deleted', async () => {
  const { inbox, remote } = await connected();
  await inbox.call(await inbox.send({ subject: 'Deleted' }), { method: 'DELETE' });
  const gone = request(`${inbox.webUrl}/api/next`, { method: 'POST' }).on('error', () => {});
  await once(gone.end(), 'finish');
  await inbox.list();
  gone.destroy();
  await inbox.list();
  await inbox.send({ subject: 'Kept' });
  expect((await remote.next()).email.subject).toBe('Kept');
});

it('orders failures, and forgets them and the mail on reset', async () => {
  const { inbox, remote } = await connected();
  await remote.failNext('stored', 'drop');
  await expect(inbox.send()).rejects.toMatchObject({ maybeDelivered: true });
  await remote.failNext('rcpt', { code: 550 }, { to: 'gone@example.net', times: Infinity });
  const send = () => inbox.send({ to: 'gone@example.net' });
  for (let n = 0; n < 2; n++) await expect(send()).rejects.toMatchObject({ code: 'RECIPIENTS_REJECTED' });
  await inbox.send();
  expect(await inbox.list()).toHaveLength(2);
  await remote.reset();
  await send();
  expect(await inbox.list()).toMatchObject([{ to: 'gone@example.net' }]);
});

it('names what is wrong with a call or a URL', async () => {
  const { inbox, remote } = await connected();
  const other = createServer((_request, response) => response.end('<h1>A shop</h1>'));
  await once(other.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void other.close());
  const expectFailure = (promise, code, words) =>
    expect(promise).rejects.toMatchObject({ code, message: expect.stringContaining(words) });
  await expectFailure(remote.next({ timeout: 1 }), 'INVALID_OPTIONS', 'timeoutMs');
  await expectFailure(remote.failNext('mail', { code: 250 }), 'INVALID_OPTIONS', '400 to 599');
  await expectFailure(TestServer.connect(inbox.smtpUrl), 'INVALID_OPTIONS', 'http://127.0.0.1:8025');
  for (const port of [inbox.smtp.port, other.address().port]) {
    await expectFailure(TestServer.connect(`http://127.0.0.1:${port}`), 'PROTOCOL_VIOLATION', 'not the page');
  }
  await inbox.close();
  await expectFailure(remote.reset(), 'CONNECTION_FAILED', 'npx postwire inbox');
});
