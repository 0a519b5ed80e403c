// Every case runs through nodemailer's own SMTP transport and through ours, on the same server, and the two must agree.
import { Readable, Transform } from 'node:stream';
import PostalMime from 'postal-mime';
import { describe, expect, it } from 'vitest';
import { makeDkimKey, verifyDkim } from '../support/dkim.js';
import { at, startStrictServer, USUAL_EXTENSIONS } from '../support/strict-server.js';
import { MAIL, ours, startServer, theirs } from './transporters.js';

const FIXED = { messageId: '<1@example.com>', date: new Date(0), baseBoundary: 'b' };
const INFO = ['accepted', 'rejected', 'response', 'envelope', 'messageId'];
const ERROR = ['name', 'code', 'response', 'responseCode', 'permanent', 'recipient', 'rejected'];
const LOGIN = { user: 'ann', password: 'secret' };

function fieldsOf(outcome) {
  const names = outcome instanceof Error ? ERROR : INFO;
  const fields = Object.fromEntries(names.map((name) => [name, outcome[name]]));
  // nodemailer adds the mechanism to AUTH.
  return {
    ...fields,
    command: outcome.command?.replace(/^AUTH .*/, 'AUTH'),
    rejectedErrors: outcome.rejectedErrors?.map(fieldsOf),
  };
}

/** Gives our outcome and the messages that the server kept, once both have been seen to equal nodemailer's. */
async function expectSame(server, changes = {}, { options, setUp } = {}) {
  const runs = [];
  for (const create of [theirs, ours]) {
    const transporter = create({ ...server.options, ...options });
    setUp?.(transporter);
    const before = server.messages.length;
    const mail = { ...MAIL, ...FIXED, ...(typeof changes === 'function' ? changes() : structuredClone(changes)) };
    const outcome = await transporter.sendMail(mail).catch((error) => error);
    const kept = server.messages.slice(before).map(({ from, to, raw }) => ({ from, to, raw: raw.toString() }));
    runs.push({ outcome, kept });
  }
  expect(fieldsOf(runs[1].outcome)).toEqual(fieldsOf(runs[0].outcome));
  expect(runs[1].kept).toEqual(runs[0].kept);
  return runs[1];
}

const refusing = (replies) => (step) => (step.verb === 'RCPT' ? replies[step.address] : undefined);

describe('a message that is delivered', () => {
  it('has the same bytes, envelope and result', async () => {
    const { outcome, kept } = await expectSame(await startStrictServer(), () => ({
      to: ['Jörg <joerg@bücher.example>', 'Team: a@example.net, B@Example.NET;', '"a b"@example.net'],
      cc: 'a@example.net',
      subject: 'Grüße 🎉',
      text: '.\n.dot\nend',
      html: '<p>Hi <img src="cid:logo"></p>',
      attachments: [
        { filename: 'logo.png', content: Buffer.from([0, 1, 255]), cid: 'logo' },
        { filename: 'streamed.txt', content: Readable.from(['one', 'two']) },
        { path: import.meta.filename },
      ],
    }));
    expect(outcome.accepted).toHaveLength(4);
    expect(outcome).toMatchObject({ inDoubt: [], messageSize: kept[0].raw.length });
  });

  it('reaches Bcc without naming it', async () => {
    const { kept } = await expectSame(await startStrictServer(), { bcc: 'secret@example.net' });
    expect(kept[0].to).toEqual(['ann@example.net', 'secret@example.net']);
    expect(kept[0].raw).not.toContain('secret@');
  });

  it.each([
    [
      { from: 'Bounces <bounce@example.com>', to: 'x@example.net, y@example.net', bcc: 'z@example.net' },
      'bounce@example.com',
    ],
    [{ from: '', to: 'x@example.net' }, ''],
  ])('follows the envelope %j', async (envelope, from) => {
    const { kept } = await expectSame(await startStrictServer(), { envelope });
    expect(kept[0].from).toBe(from);
    expect(kept[0].to).not.toContain(MAIL.to);
  });

  it.each([
    { envelope: { from: 'cron', to: 'root, postmaster' } },
    { from: 'Cron <root>', to: { name: 'Admin', address: 'root' } },
    { from: undefined, replyTo: 'help@example.com' },
    { sender: 'assistant@example.com', to: null, bcc: 'bob@example.net' },
    { text: { content: 'SGk=', encoding: 'base64' }, textEncoding: 'base64' },
    { html: 'h', watchHtml: 'w', amp: 'a', alternatives: [{ contentType: 'text/markdown', content: 'm' }] },
    { icalEvent: { method: 'request', content: 'BEGIN:VCALENDAR\r\nEND:VCALENDAR' }, boundaryPrefix: 'p' },
    { attachments: [{ path: 'data:text/plain;base64,SGk=' }, { content: 'ff', encoding: 'hex', filename: false }] },
    { headers: { 'X-Number': 5, 'x-twice': ['1', '2'] }, list: { help: 'help@example.com' }, xMailer: 'Shop' },
    { priority: 'high', inReplyTo: 'a@example.com', references: ['a@example.com'], newline: 'unix' },
    { dsn: null, auth: null, signal: null },
  ])('is the same with %j', async (changes) => {
    expect((await expectSame(await startStrictServer(), changes)).kept).toHaveLength(1);
  });

  it('may be raw', async () => {
    const raw = `From: a@example.com\nMessage-ID: ${FIXED.messageId}\nDate: Thu, 01 Jan 1970 00:00:00 +0000\n\n.body`;
    const { kept } = await expectSame(await startStrictServer(), { raw });
    expect(kept[0].raw).toMatch(/\r\n\r\n\.body\r\n$/);
  });

  it('keeps every line of the reply', async () => {
    const server = await startStrictServer({ script: at('STORED', '250-2.0.0 one\r\n250 2.0.0 two') });
    expect((await expectSame(server)).outcome.response).toBe('250-2.0.0 one\n250 2.0.0 two');
  });

  it('goes through compile and stream plug-ins', async () => {
    const shout = () =>
      new Transform({ transform: (chunk, _, done) => done(null, String(chunk).replace('quiet', 'LOUD')) });
    const setUp = (transporter) =>
      transporter
        .use('compile', (mail, done) => setImmediate(() => done(null, (mail.data.html = '<p>quiet</p>'))))
        .use('stream', (mail, done) => done(null, mail.message.transform(shout)));
    const { kept } = await expectSame(await startStrictServer(), {}, { setUp });
    expect((await PostalMime.parse(kept[0].raw)).html).toContain('<p>LOUD</p>');
  });

  it("keeps the signature of nodemailer's own dkim option valid", async () => {
    const [server, key] = [await startStrictServer(), makeDkimKey()];
    const dkim = { domainName: key.domain, keySelector: key.selector, privateKey: key.privateKey };
    await theirs(server.options).sendMail({ ...MAIL, dkim });
    await ours(server.options).sendMail({ ...MAIL, bcc: 'secret@example.net', dkim });
    await ours(server.options, { dkim }).sendMail(MAIL);
    const verdicts = await Promise.all(server.messages.map(({ raw }) => verifyDkim(raw, key)));
    expect(verdicts.flat().map(({ result }) => result)).toEqual(['pass', 'pass', 'pass']);
  });

  it.each([
    { id: 'order 1+1', return: 'headers', notify: ['failure', 'delay'], recipient: 'shop+dsn@example.com' },
    { envid: 7, ret: 'BODY', notify: 'SUCCESS, Failure', orcpt: 'rfc822;shop@example.com' },
    { ret: 'HDRS', notify: ['never'], id: '', recipient: 'shop@example.com' },
  ])('asks for the notices %j', async (dsn) => {
    const server = await startStrictServer({ extensions: ['PIPELINING', 'DSN'] });
    await expectSame(server, { dsn });
    const lines = server.commands.filter((line) => /^(MAIL|RCPT)/.test(line));
    expect(lines.slice(2)).toEqual(lines.slice(0, 2));
    expect(lines.slice(2).join()).toMatch(/RET=.*NOTIFY=.*ORCPT=/);
  });

  it('asks for what the envelope asks for, unless the message says otherwise', async () => {
    const server = await startStrictServer({ security: 'starttls', extensions: ['DSN', 'REQUIRETLS'] });
    const asked = { dsn: { return: 'headers' }, requireTLSExtensionEnabled: true };
    const envelope = { from: 'shop@example.com', to: 'ann@example.net', ...asked };
    await expectSame(server, { envelope });
    await expectSame(server, { envelope, dsn: { return: 'full' } });
    expect(server.messages.map(({ parameters }) => parameters)).toEqual(
      ['HDRS', 'HDRS', 'FULL', 'FULL'].map((RET) => ({ RET, REQUIRETLS: true })),
    );
  });

  it('asks for REQUIRETLS', async () => {
    const server = await startStrictServer({ security: 'starttls', extensions: ['REQUIRETLS'] });
    await expectSame(server, { requireTLSExtensionEnabled: true });
    expect(server.messages.map(({ parameters }) => parameters)).toEqual([{ REQUIRETLS: true }, { REQUIRETLS: true }]);
  });
});

describe('refused recipients', () => {
  const script = refusing({ 'later@example.net': '450 4.2.0 later', 'gone@example.net': '550 5.1.1 no such user' });

  it('do not keep the message from the others', async () => {
    const to = ['later@example.net', 'ann@example.net', 'gone@example.net', 'bob@example.net'];
    const { outcome, kept } = await expectSame(await startStrictServer({ script }), { to });
    expect(outcome.rejected).toEqual(['later@example.net', 'gone@example.net']);
    expect(kept[0].to).toEqual(['ann@example.net', 'bob@example.net']);
  });

  it.each([
    [['gone@example.net'], 550],
    [['later@example.net', 'gone@example.net'], 450],
    [['gone@example.net', 'later@example.net'], 450],
  ])('fail the message when they are all of %j', async (to, responseCode) => {
    const { outcome } = await expectSame(await startStrictServer({ script }), { to });
    expect(outcome).toMatchObject({ code: 'EENVELOPE', responseCode, rejected: to, maybeDelivered: false });
  });
});

describe('a failure', () => {
  it.each([
    ['GREETING', '554 5.3.2 go away', 'EPROTOCOL'],
    ['GREETING', 'drop', 'ECONNECTION'],
    ['GREETING', 'hang', 'ETIMEDOUT'],
    ['STARTTLS', '454 4.7.0 not now', 'ETLS'],
    ['AUTH', '535 5.7.8 wrong', 'EAUTH'],
    ['MAIL', '550 5.7.1 not you', 'EENVELOPE'],
    ['MAIL', '451 4.3.0 later', 'EENVELOPE'],
    ['END', '554 5.7.1 spam', 'EMESSAGE'],
    ['END', '552 5.3.4 too big', 'EMESSAGE'],
    ['END', '451-4.3.0 try\r\n451 4.3.0 later', 'EMESSAGE'],
  ])('at %s by %j is %s', async (verb, action, code) => {
    const timeouts = action === 'hang' ? { connectMs: 300 } : undefined;
    const server = await startStrictServer({
      security: 'starttls',
      extensions: USUAL_EXTENSIONS,
      script: at(verb, action),
    });
    const { outcome, kept } = await expectSame(server, {}, { options: { auth: LOGIN, timeouts } });
    expect(outcome).toMatchObject({ code, maybeDelivered: false, cause: { name: 'MailError' } });
    expect(kept).toEqual([]);
  });

  it('after the final dot also says that the message may be delivered', async () => {
    const { outcome, kept } = await expectSame(await startStrictServer({ script: at('STORED', 'drop') }));
    expect(outcome).toMatchObject({
      maybeDelivered: true,
      retryable: false,
      inDoubt: [MAIL.to],
      messageId: FIXED.messageId,
    });
    expect(kept).toHaveLength(1);
  });

  it('to trust the certificate is ESOCKET', async () => {
    const { outcome } = await expectSame(
      await startStrictServer({ security: 'tls' }),
      {},
      { options: { tls: undefined } },
    );
    expect(outcome).toMatchObject({ code: 'ESOCKET', originalCode: 'DEPTH_ZERO_SELF_SIGNED_CERT' });
  });

  it('to connect is ESOCKET', async () => {
    const server = await startServer();
    await server.close();
    expect((await expectSame(server)).outcome).toMatchObject({ code: 'ESOCKET', originalCode: 'ECONNREFUSED' });
  });

  it.each([
    ['no recipient', { to: undefined }, 'EENVELOPE'],
    ['a bad dsn', { dsn: { notify: 'sometimes' } }, 'EENVELOPE'],
    ['REQUIRETLS that is not offered', { requireTLSExtensionEnabled: true }, 'EREQUIRETLS'],
    ['a missing file', { attachments: [{ path: `${import.meta.dirname}/missing.pdf` }] }, 'ESTREAM'],
    ['a forbidden file', { attachments: [{ path: import.meta.filename }], disableFileAccess: true }, 'ESTREAM'],
  ])('for %s is as in nodemailer', async (_, changes, code) => {
    const { outcome, kept } = await expectSame(await startStrictServer({ security: 'starttls' }), changes);
    expect(outcome).toMatchObject({ code, maybeDelivered: false });
    expect(kept).toEqual([]);
  });
});

describe('verify()', () => {
  it.each([LOGIN.password, 'wrong'])(
    'answers alike for the password %j, as a promise and to a callback',
    async (password) => {
      const server = await startServer({ auth: LOGIN });
      const outcomes = [];
      for (const create of [theirs, ours]) {
        const transporter = create({ ...server.options, auth: { ...LOGIN, password } });
        outcomes.push(await transporter.verify().catch(fieldsOf));
        outcomes.push(
          await new Promise((resolve) => transporter.verify((error, ok) => resolve(error ? fieldsOf(error) : ok))),
        );
      }
      expect(outcomes).toEqual(Array(4).fill(outcomes[0]));
      expect(outcomes[3].code ?? outcomes[3]).toBe(password === 'wrong' ? 'EAUTH' : true);
    },
  );
});
