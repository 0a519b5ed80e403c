import { createHash, createPrivateKey, randomBytes, sign } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { splitFields } from '../../src/wire/lines.js';
import { BodyHash, signFields } from '../../src/dkim/sign.js';
import { Attachment } from '../../src/message/attachment.js';
import { makeDkimKey, verifyDkim } from '../support/dkim.js';
import { anyLine, anyText, composed, rawBytes } from '../support/messages.js';

const keys = [makeDkimKey('rsa'), makeDkimKey('ed25519')];
const signingKeys = keys.map((key) => ({ ...key, privateKey: createPrivateKey(key.privateKey), skipHeaders: [] }));
const signed = async (init, dkim = keys) => (await composed(init, { dkim })).bytes;
const passes = async (eml) => (await verifyDkim(eml, keys)).map(({ result }) => result === 'pass');

function bodyHashOf(chunks) {
  const hash = new BodyHash();
  for (const chunk of chunks) hash.update(Buffer.from(chunk, 'latin1'));
  return hash.digest();
}

describe('mailauth passes both kinds of signature', () => {
  test('on any composed message', async () => {
    const body = fc.record({ content: anyText, encoding: fc.constantFrom('quoted-printable', 'base64') });
    const message = fc.record(
      {
        subject: anyLine,
        to: fc.record({ name: anyLine, address: fc.constantFrom('a@example.net', 'jörg@example.net') }),
        text: body,
        html: body,
        attachments: fc.array(fc.record({ filename: anyLine, content: fc.uint8Array() }), { maxLength: 2 }),
      },
      { requiredKeys: [] },
    );
    await fc.assert(
      fc.asyncProperty(message, async (init) => {
        expect(await passes(await signed(init))).toEqual([true, true]);
      }),
      { seed: 21, numRuns: 100 },
    );
  });

  test('on any ready message, with Bcc stripped and line ends mended first', async () => {
    const text = (...units) => fc.string({ unit: fc.constantFrom('a', ':', ' ', '\t', 'é', ...units), maxLength: 30 });
    await fc.assert(
      fc.asyncProperty(text('\n x'), text('\n', '\r', '\r\n', '.', 'à'), async (subject, body) => {
        const eml = `From: a@example.com\nTo: b@example.net\nBcc: c@example.net\nTO:d@example.net \nSubject:${subject}\n\n${body}`;
        expect(await passes(await rawBytes(eml, signingKeys))).toEqual([true, true]);
      }),
      { seed: 22, numRuns: 150 },
    );
  });

  test('on a streamed file', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'postwire-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    writeFileSync(join(folder, 'a.bin'), randomBytes(600_000));
    writeFileSync(join(folder, 'a.eml'), `A: b\n\n${'some  words \n\n'.repeat(40_000)}`);
    const attachments = ['a.bin', 'a.eml'].map((name) => Attachment.fromFile(join(folder, name)));
    expect(await passes(await signed({ attachments }))).toEqual([true, true]);
  });

  test.each([{ subject: `Café : ${'menu '.repeat(40)}` }, { text: '' }, { text: 'a\n\n\n' }])('on %j', async (init) => {
    expect(await passes(await signed(init))).toEqual([true, true]);
  });
});

test.each([
  ['a byte of the body', (eml) => eml.replace('Pay 10', 'Pay 90')],
  ['a byte of the subject', (eml) => eml.replace('Invoice 1', 'Invoice 2')],
  ['the unsubscribe URL', (eml) => eml.replace('example.com/u', 'example.org/u')],
  ['one-click', (eml) => eml.replace('=One-Click', '=Two-Click')],
])('changing %s fails both', async (_, change) => {
  const eml = await signed({
    subject: 'Invoice 1',
    text: 'Pay 10',
    listUnsubscribe: { url: 'https://example.com/u', oneClick: true },
  });
  expect(await passes(change(eml.toString()))).toEqual([false, false]);
});

test('From is listed once more than it occurs, and no other absent field is listed', async () => {
  const { field } = await composed({}, { dkim: keys[1] });
  const names = /\bh=([^;]+)/.exec(field('DKIM-Signature'))[1].split(/:\s*/);
  expect(names.sort()).toEqual([
    'content-transfer-encoding',
    'content-type',
    'date',
    'from',
    'from',
    'message-id',
    'mime-version',
    'to',
  ]);
});

test('a relay may replace the fields that a key skips', async () => {
  const eml = await signed({ messageId: 'ours@example.com' }, [
    { ...keys[0], skipHeaders: ['Message-ID', 'date'] },
    keys[1],
  ]);
  expect(await passes(eml.toString().replace('<ours@', '<theirs@'))).toEqual([true, false]);
});

// mailauth cannot judge this: it takes that byte for a space, where RFC 6376 §3.4.2 knows only space and tab.
test('byte 0xA0 of a UTF-8 character in a header is signed as it is', async () => {
  const { privateKey } = signingKeys[0];
  const signature = await signFields(
    splitFields(Buffer.from('Subject: à voilà \r\n')),
    'DKIM-Signature: b=',
    privateKey,
  );
  expect(signature).toBe(
    sign('sha256', Buffer.from('subject:à voilà\r\ndkim-signature:b='), privateKey).toString('base64'),
  );
});

test('the body hash is that of the relaxed body, however the body is cut', () => {
  const body = fc.string({ unit: fc.constantFrom('a', '\xa0', ' ', '\t', '\r\n'), maxLength: 30, size: 'max' });
  fc.assert(
    fc.property(body, fc.integer({ min: 1, max: 9 }), (text, size) => {
      const relaxed = `${text}\r\n`
        .replace(/[ \t]+/g, ' ')
        .replaceAll(' \r', '\r')
        .replace(/(\r\n)+$/, '\r\n')
        .replace(/^\r\n$/, '');
      const chunks = `${text}\r\n`.match(new RegExp(`.{1,${size}}`, 'gs'));
      expect(bodyHashOf(chunks)).toBe(createHash('sha256').update(relaxed, 'latin1').digest('base64'));
    }),
    { seed: 23, numRuns: 1000 },
  );
});

test('the Ed25519 example of RFC 8463, appendix A, is reproduced', async () => {
  const seed = Buffer.from('nWGxne/9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A=', 'base64');
  const pkcs8 = Buffer.concat([Buffer.from('302e020100300506032b657004220420', 'hex'), seed]);
  const header = [
    'From: Joe SixPack <joe@football.example.com>',
    'To: Suzie Q <suzie@shopping.example.net>',
    'Subject: Is dinner ready?',
    'Date: Fri, 11 Jul 2003 21:00:37 -0700 (PDT)',
    'Message-ID: <20030712040037.46341.5F8J@football.example.com>',
    '',
  ].join('\r\n');
  const bodyHash = bodyHashOf(['Hi.\r\n\r\nWe lost the game.  Are you hungry yet?\r\n\r\nJoe.\r\n\r\n']);
  const unsigned = [
    'DKIM-Signature: v=1; a=ed25519-sha256; c=relaxed/relaxed;',
    'd=football.example.com; i=@football.example.com;',
    'q=dns/txt; s=brisbane; t=1528637909; h=from : to :',
    'subject : date : message-id : from : subject : date;',
    `bh=${bodyHash};`,
    'b=',
  ].join('\r\n ');
  expect(bodyHash).toBe('2jUSOH9NhtVGCQWNr9BrIAPreKQjO6Sn7XIkfJVOzv8=');
  expect(
    await signFields(
      splitFields(Buffer.from(header)),
      unsigned,
      createPrivateKey({ key: pkcs8, format: 'der', type: 'pkcs8' }),
    ),
  ).toBe('/gCrinpcQOoIfuHNQIbq4pgh9kyIK3AQUdt9OdqQehSwhEIug4D11BusFa3bT3FY5OsU7ZbnKELq+eXdp1Q1Dw==');
});
