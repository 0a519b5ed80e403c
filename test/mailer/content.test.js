import { randomBytes } from 'node:crypto';
import { appendFileSync, mkdtempSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import PostalMime from 'postal-mime';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Attachment } from '../../src/index.js';
import { at, failureOf, startPair } from '../support/strict-server.js';
import { note } from './emails.js';

const HEADER =
  'From: a@example.com\r\nTo: b@example.net\r\nDate: Mon, 1 Jan 2024 00:00:00 +0000\r\nMessage-ID: <1@example.com>\r\n\r\n';

function scratchFile(bytes) {
  const folder = mkdtempSync(path.join(tmpdir(), 'postwire-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(path.join(folder, 'data.bin'), bytes);
  return path.join(folder, 'data.bin');
}

const withFile = (file) => note('file', { attachments: [Attachment.fromFile(file)] });

describe.each([
  ['DATA', ['PIPELINING', 'SIZE']],
  ['BDAT', ['PIPELINING', 'SIZE', 'CHUNKING']],
])('with %s', (_, extensions) => {
  test('dots survive at every size around the edges of buffers', async () => {
    const { server, mailer } = await startPair({ extensions });
    const sizes = [65_536, 131_072].flatMap((edge) => [-3, -2, -1, 0, 1, 2, 3].map((offset) => edge + offset));
    const messages = sizes.map(
      (size) => `${`${HEADER}${'.\r\n..\r\n'.repeat(20_000)}`.slice(0, size - 3).replace(/\r$/, '.')}.\r\n`,
    );
    await Promise.all(messages.map((eml, index) => mailer.sendRaw(index % 2 ? eml : eml.slice(0, -2))));
    expect(server.messages.map(({ raw }, index) => raw.toString() === messages[index])).toEqual(sizes.map(() => true));
  });

  test('a streamed file arrives whole, also on a retry', async () => {
    const bytes = randomBytes(700_001);
    const { server, mailer } = await startPair({ security: 'tls', extensions, script: at('END', '451 later', 1) });
    await mailer.send(withFile(scratchFile(bytes)));
    const { attachments } = await PostalMime.parse(server.messages[0].raw);
    expect(bytes.equals(Buffer.from(attachments[0].content))).toBe(true);
  });

  test.each([
    ['shrinks', (file) => truncateSync(file, 100)],
    ['grows', (file) => appendFileSync(file, 'more')],
    ['is rewritten', (file) => writeFileSync(file, Buffer.alloc(5_000_000, 1))],
  ])('a file that %s in mid-upload delivers nothing', async (_, change) => {
    const file = scratchFile(Buffer.alloc(5_000_000));
    const { server, mailer } = await startPair({
      extensions,
      script: ({ verb, nth }) => (verb === 'CONTENT' && nth === 1 ? change(file) : undefined),
    });
    const [error] = await Promise.all([failureOf(mailer.send(withFile(file))), mailer.send(note('next'))]);
    expect(error).toMatchObject({ code: 'FILE_UNREADABLE', maybeDelivered: false });
    expect(server.subjects).toEqual(['next']);
  });

  test('a file that vanishes after MAIL delivers nothing', async () => {
    const file = scratchFile(Buffer.alloc(1_000_000));
    const { server, mailer } = await startPair({
      extensions,
      script: ({ verb, nth }) => (verb === 'MAIL' && nth === 1 ? rmSync(file) : undefined),
    });
    const [error] = await Promise.all([failureOf(mailer.send(withFile(file))), mailer.send(note('next'))]);
    expect([error.code, server.subjects]).toEqual(['FILE_UNREADABLE', ['next']]);
  });

  test('a refusal in mid-upload is reported, not the broken pipe', async () => {
    const { mailer } = await startPair({ extensions, script: at('CONTENT', '552 5.3.4 too big') });
    const error = await failureOf(mailer.send(withFile(scratchFile(Buffer.alloc(20_000_000)))));
    expect(error).toMatchObject({ code: 'MESSAGE_TOO_LARGE', reply: { code: 552 }, maybeDelivered: false });
  });
});

test('a missing file or a folder fails before MAIL', async () => {
  const { server, mailer } = await startPair();
  const file = scratchFile('');
  for (const wrong of [`${file}.gone`, path.dirname(file)])
    expect((await failureOf(mailer.send(withFile(wrong)))).code).toBe('FILE_UNREADABLE');
  expect(server.commands).toEqual([]);
});

test('an upload that stalls times out before the commit point', async () => {
  const script = ({ verb, socket }) => (verb === 'CONTENT' ? (socket.pause(), 'hang') : undefined);
  const { mailer } = await startPair({ script }, { timeouts: { commandMs: 500 }, retry: { attempts: 1 } });
  const error = await failureOf(mailer.send(withFile(scratchFile(Buffer.alloc(40_000_000)))));
  expect(error).toMatchObject({ code: 'TIMEOUT', retryable: true, message: expect.stringContaining('upload') });
});

test('a slow upload and a slow verdict may each take longer than a command', async () => {
  async function script({ verb, socket }) {
    if (verb === 'STORED') await sleep(1500);
    if (verb !== 'CONTENT') return;
    socket.on('data', () => {
      socket.pause();
      setTimeout(() => socket.resume(), 6);
    });
  }
  const { mailer } = await startPair({ script }, { timeouts: { commandMs: 1200 }, retry: { attempts: 1 } });
  expect((await mailer.send(withFile(scratchFile(Buffer.alloc(16_000_000))))).attempts).toBe(1);
}, 60_000);

test('a ready message goes to those in its headers, without its Bcc', async () => {
  const { server, mailer } = await startPair();
  const receipt = await mailer.sendRaw(`Bcc: c@example.net,\n d@example.net\n${HEADER}Hello`);
  expect(receipt).toMatchObject({
    messageId: '<1@example.com>',
    accepted: ['b@example.net', 'c@example.net', 'd@example.net'],
  });
  expect([server.messages[0].from, server.messages[0].raw.toString()]).toEqual(['a@example.com', `${HEADER}Hello\r\n`]);
});

test.each([
  ['ABORTED', () => ({ signal: AbortSignal.timeout(300) }), 600_000],
  ['TIMEOUT', () => ({}), 1000],
])('an attachment whose read stalls ends in %s, and frees the queue', async (code, optionsFor, commandMs) => {
  class StallingBlob extends Blob {
    slice(start, end) {
      return end > 1 ? { arrayBuffer: () => new Promise(() => {}) } : super.slice(start, end);
    }
  }
  const { server, mailer } = await startPair({}, { retry: { attempts: 1 }, timeouts: { commandMs } });
  const attachments = [{ filename: 'a.bin', content: new StallingBlob(['x'.repeat(5_000_000)]) }];
  const error = await failureOf(mailer.send(note('stalls', { attachments }), optionsFor()));
  expect(error).toMatchObject({ code, maybeDelivered: false });
  await mailer.send(note('next'));
  expect(server.subjects).toEqual(['next']);
});
