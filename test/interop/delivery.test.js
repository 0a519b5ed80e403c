import { createHash, randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Attachment } from '../../src/index.js';
import { earlyEnvelopesIn, mailerFor, summaryOf, useServer } from './sending.js';
import { startExim } from './servers/exim.js';
import { startPostfix } from './servers/postfix.js';

const MAX_RECIPIENTS = 5;
const POSTFIX = { smtpd_recipient_limit: MAX_RECIPIENTS };
const EXIM = { recipients_max: MAX_RECIPIENTS };
const EMAIL = { to: 'ann@example.net', subject: 'Hello', text: 'Hi' };
const NOBODY = 'nobody@example.net';

const sha256 = (bytes) => createHash('sha256').update(new Uint8Array(bytes)).digest('hex');
const addresses = (count) => Array.from({ length: count }, (_, n) => `r${n + 10}@example.net`);

describe.each([
  ['Postfix', 'BDAT', startPostfix, POSTFIX],
  ['Postfix', 'DATA', startPostfix, { ...POSTFIX, smtpd_discard_ehlo_keywords: 'chunking' }],
  ['Exim', 'BDAT', startExim, EXIM],
  ['Exim', 'DATA', startExim, { ...EXIM, chunking_advertise_hosts: '' }],
])('%s with %s', (_, verb, start, settings) => {
  const server = useServer(start, { settings });

  /** Every delivery so far, and no fewer than `count`. A last message goes behind them, to give a stray one time to show. */
  async function allDelivered(mailer, count) {
    await mailer.send({ ...EMAIL, subject: 'last' });
    const all = await server.delivered(count + 1);
    expect(summaryOf(all)).toContain('shop@example.com > ann@example.net: last');
    return all.filter(({ email }) => email.subject !== 'last');
  }

  it.each(['starttls', 'tls', 'none'])('delivers a rich message with %s', async (security) => {
    const { mailer, dialogue } = mailerFor(server, {
      security,
      port: security === 'tls' ? server.tlsPort : server.port,
    });
    const attachment = { filename: 'Prüfbericht März.pdf', content: randomBytes(3000) };
    const { messageId } = await mailer.send({
      to: { name: 'Müller, Jo', address: 'jo@example.net' },
      bcc: 'secret@example.net',
      subject: 'Grüße 🎉',
      html: '<p>Hello 🌍</p>',
      attachments: [attachment],
    });
    const deliveries = await server.delivered(2);
    const { email, raw } = deliveries.find(({ to }) => to === 'jo@example.net');
    expect(deliveries.map(({ to }) => to)).toContain('secret@example.net');
    expect(String(raw)).not.toContain('secret@');
    expect(email).toMatchObject({
      messageId,
      subject: 'Grüße 🎉',
      to: [{ name: 'Müller, Jo' }],
      attachments: [{ filename: attachment.filename }],
    });
    expect([email.html.trim(), email.text.trim()]).toEqual(['<p>Hello 🌍</p>', 'Hello 🌍']);
    expect(sha256(email.attachments[0].content)).toBe(sha256(attachment.content));
    expect(dialogue.filter((line) => /^> (BDAT|DATA)/.test(line)).map((line) => line.slice(2, 6))).toEqual([verb]);
  });

  it.each([true, false])('delivers a queue once each over one connection, with pipelining %s', async (pipelining) => {
    const { mailer, dialogue, connections } = mailerFor(server, { pipelining });
    const emails = addresses(30).map((to, n) => ({ from: `s${n}@example.com`, to, subject: `No. ${n}`, text: 'Hi' }));
    await Promise.all(emails.map((email) => mailer.send(email)));
    const expected = emails.map(({ from, to, subject }) => `${from} > ${to}: ${subject}`);
    expect(summaryOf(await allDelivered(mailer, 30))).toEqual(expected.sort());
    expect(connections.size).toBe(1);
    if (pipelining) expect(earlyEnvelopesIn(dialogue)).toBeGreaterThan(20);
    else expect(earlyEnvelopesIn(dialogue)).toBe(0);
  });

  it('keeps every dot, also across the edges of buffers', async () => {
    const body = `.\n..\n.profile\n.\nMAIL FROM:<x@example.com>\n${'.\n..\n'.repeat(30_000)}.\n`;
    await mailerFor(server).mailer.sendRaw(`From: shop@example.com\nTo: ann@example.net\n\n${body}`);
    const [{ raw }] = await server.delivered();
    expect(sha256(raw.subarray(raw.indexOf('\n\n') + 2))).toBe(sha256(Buffer.from(body)));
  });

  it('carries 8-bit text, a UTF-8 address and the empty sender', async () => {
    const text = { content: 'Grüße\n.€\n', encoding: '8bit' };
    await mailerFor(server).mailer.send({ to: 'jörg@example.net', text }, { envelope: { from: null } });
    const [{ from, to, raw }] = await server.delivered();
    expect([from, to]).toEqual(['', 'jörg@example.net']);
    expect(String(raw)).toContain('\n\nGrüße\n.€\n');
  });

  it('streams a 20 MB file, with a message queued behind it', async () => {
    const [folder, bytes] = [mkdtempSync(path.join(tmpdir(), 'postwire-')), randomBytes(20_000_001)];
    onTestFinished(() => rmSync(folder, { recursive: true }));
    writeFileSync(path.join(folder, 'large.bin'), bytes);
    const { mailer } = mailerFor(server);
    const large = { ...EMAIL, attachments: [Attachment.fromFile(path.join(folder, 'large.bin'))] };
    await Promise.all([mailer.send(large), mailer.send(EMAIL)]);
    const attachments = (await server.delivered(2)).flatMap(({ email }) => email.attachments);
    expect(attachments.map(({ content }) => sha256(content))).toEqual([sha256(bytes)]);
  });

  it.each([[[NOBODY]], [['bob@example.net', NOBODY]]])(
    'keeps the next sender apart from a message refused for %j',
    async (to) => {
      const { mailer, connections } = mailerFor(server);
      const results = await Promise.allSettled([
        mailer.send({ ...EMAIL, from: 'first@example.com' }),
        mailer.send({ ...EMAIL, from: 'refused@example.com', to }),
        mailer.send({ ...EMAIL, from: 'next@example.com' }),
      ]);
      expect(results[1].reason).toMatchObject({
        code: 'RECIPIENTS_REJECTED',
        maybeDelivered: false,
        rejected: [{ address: NOBODY, retryable: false, reply: { code: 550, enhancedCode: '5.1.1' } }],
      });
      expect(summaryOf(await allDelivered(mailer, 2))).toEqual([
        'first@example.com > ann@example.net: Hello',
        'next@example.com > ann@example.net: Hello',
      ]);
      expect(connections.size).toBe(1);
    },
  );

  it('with allowPartial reaches the accepted once, and retries the deferred alone', async () => {
    const { mailer } = mailerFor(server, { allowPartial: true, retry: { attempts: 2, delayMs: 1 } });
    const receipt = await mailer.send({
      ...EMAIL,
      to: [NOBODY, 'ann@example.net', 'later@example.net', 'bob@example.net'],
    });
    expect(receipt).toMatchObject({
      accepted: ['ann@example.net', 'bob@example.net'],
      rejected: [
        { address: NOBODY, retryable: false },
        { address: 'later@example.net', retryable: true },
      ],
      attempts: 2,
    });
    expect((await allDelivered(mailer, 2)).map(({ to }) => to).sort()).toEqual(receipt.accepted);
  });

  it('sends to too many recipients not at all, or with allowPartial in rounds', async () => {
    const { mailer } = mailerFor(server);
    const email = { ...EMAIL, to: addresses(2 * MAX_RECIPIENTS + 2) };
    await expect(mailer.send(email)).rejects.toMatchObject({
      retryable: false,
      message: expect.stringContaining('allowPartial'),
    });
    const receipt = await mailer.send(email, { allowPartial: true });
    expect(receipt).toMatchObject({ accepted: email.to, rejected: [], attempts: 1 });
    const deliveries = await allDelivered(mailer, email.to.length);
    expect(deliveries.map(({ to }) => to).sort()).toEqual(email.to);
    expect(new Set(deliveries.map(({ email: { messageId } }) => messageId))).toEqual(new Set([receipt.messageId]));
  });

  it('sends to a hundred more recipients than the server takes at once', async () => {
    const { mailer } = mailerFor(server, { allowPartial: true });
    const to = addresses(MAX_RECIPIENTS + 100);
    expect(await mailer.send({ ...EMAIL, to })).toMatchObject({ accepted: to, rejected: [] });
    expect((await allDelivered(mailer, to.length)).map((delivery) => delivery.to).sort()).toEqual(to.toSorted());
  });

  it('gets a notice of delivery that names its id and recipient', async () => {
    const dsn = { notify: ['success', 'failure'], return: 'headers', id: 'order 1+1=2' };
    await mailerFor(server).mailer.send({ ...EMAIL, to: 'ann+tag@example.net', text: 'private words' }, { dsn });
    const notice = (await server.delivered(2)).find(({ from }) => from === '');
    const status = notice.email.attachments.find(({ mimeType }) => mimeType === 'message/delivery-status');
    const report = Buffer.from(status.content).toString();
    expect(notice.to).toBe('shop@example.com');
    // Postfix decodes the xtext of RFC 3461 §4, and Exim repeats it.
    const echoed =
      server.name === 'Exim' ? ['order+201+2B1+3D2', 'ann+2Btag@example.net'] : [dsn.id, 'ann+tag@example.net'];
    const fields = [/^Original-Envelope-Id: (.*)/im, /^Original-Recipient: rfc822; ?(.*)/m];
    expect(fields.map((field) => field.exec(report)?.[1])).toEqual(echoed);
    expect(report).toMatch(/^Action: delivered$/m);
    expect(String(notice.raw)).not.toContain('private words');
  });
});
