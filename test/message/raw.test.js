import { expect, test } from 'vitest';
import { Address } from '../../src/address/address.js';
import { bytesOf } from '../../src/wire/content.js';
import { outgoingRaw } from '../../src/message/raw.js';
import { fieldOf, rawBytes, thrownBy } from '../support/messages.js';

const HEADER =
  'From: a@example.com\r\nTo: b@example.net\r\nDate: Tue, 28 Apr 2015 15:32:00 +0000\r\nMessage-ID: <1@example.com>\r\n';
const CLEAN = `${HEADER}\r\nHi\r\n`;
const sent = async (eml) => (await rawBytes(eml)).toString();

function envelopeOf(eml, override = {}) {
  const { from, to } = outgoingRaw(eml, override, undefined);
  return [from?.address, ...to.map(({ address }) => address)];
}

test('a folded Bcc goes into the envelope and out of the header', async () => {
  const eml = `BCC: c@example.net,\r\n\t"Lee, D" <d@example.net>\r\nResent-Bcc: e@example.net\r\n${HEADER}\r\nBcc: in the body\r\n`;
  expect(envelopeOf(eml)).toEqual([
    'a@example.com',
    'b@example.net',
    'c@example.net',
    'd@example.net',
    'e@example.net',
  ]);
  expect(await sent(eml)).toBe(`${HEADER}\r\nBcc: in the body\r\n`);
});

test('a resent message goes to its newest block of Resent fields', () => {
  const block = (name) => `Resent-From: ${name}@example.com\r\nResent-To: ${name}@example.net\r\n`;
  expect(envelopeOf(block('new') + block('old') + CLEAN)).toEqual(['new@example.com', 'new@example.net']);
});

test('a given envelope wins, and spares a header that cannot be parsed', () => {
  const eml = `Cc: Lee, Ann <c@example.net>\r\n${CLEAN}`;
  expect(() => envelopeOf(eml)).toThrow(/cc: .*"envelope"/);
  expect(envelopeOf(eml, { from: null, to: [Address.parse('z@example.net')] })).toEqual([undefined, 'z@example.net']);
});

test.each([
  ['as it should be', CLEAN],
  ['with LF', CLEAN.replaceAll('\r\n', '\n')],
  ['with CR', CLEAN.replaceAll('\r\n', '\r')],
  ['without the last line end', CLEAN.trimEnd()],
  ['with a byte-order mark', `\ufeff${CLEAN}`],
  ['after empty lines', `\n\n\n${CLEAN}`],
  ['from an mbox', `From a@example.com Tue Apr 28 15:32:00 2015\n${CLEAN}`],
])('a file saved %s gives the same bytes', async (_, eml) => {
  expect([await sent(eml), await sent(new TextEncoder().encode(eml))]).toEqual([CLEAN, CLEAN]);
});

test.each([65_535, 65_536, 65_537, 2 ** 20, 2 ** 20 + 1, 2 ** 20 + 2])(
  'a message of %i bytes gets a last CRLF only if it lacks one',
  async (size) => {
    const eml = `${CLEAN.padEnd(size - 3, `${'x'.repeat(70)}\n`)}x`;
    const expected = `${eml.replace(/\r?\n/g, '\r\n')}\r\n`;
    expect([(await sent(eml)) === expected, (await sent(`${eml}\r\n`)) === expected]).toEqual([true, true]);
  },
);

test('a missing From, Date and Message-ID are added', async () => {
  const outgoing = outgoingRaw('To: b@example.net\n\nHi', {}, Address.parse('Shop <shop@example.com>'));
  const source = (await bytesOf((await outgoing.compose([])).segments)).toString();
  expect([fieldOf(source, 'From'), fieldOf(source, 'Message-ID')]).toEqual([
    'Shop <shop@example.com>',
    outgoing.messageId,
  ]);
  expect(fieldOf(source, 'Date')).toMatch(/ \+0000$/);
});

test('bytes beyond ASCII pass unchanged, and say what they need of a server', async () => {
  const eml = Buffer.from(`${CLEAN}\xe9\xa0\r\n`, 'latin1');
  expect(await rawBytes(eml)).toEqual(eml);
  expect(await outgoingRaw(eml, {}).compose([])).toMatchObject({ has8BitBody: true, hasUtf8Header: false });
  expect(await outgoingRaw(`Subject: à\r\n${CLEAN}`, {}).compose([])).toMatchObject({
    has8BitBody: false,
    hasUtf8Header: true,
  });
});

test.each([
  ['not its path', 'mail/old.eml'],
  ['not an .eml', ''],
  ['no From', 'To: b@example.net\n\nHi'],
  ['line 7 is longer than 998', CLEAN + 'x'.repeat(999)],
  ['Encode that part', CLEAN + 'x'.repeat(999)],
  ['line 1 is longer than 998 octets. Shorten or fold that header field', `X-Long: ${'x'.repeat(999)}\n${CLEAN}`],
  ['NUL', `${CLEAN}\0`],
  ['UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
  ['a string or a Uint8Array', new Blob([CLEAN])],
])('what cannot be sent is refused: %s', (reason, eml) => {
  expect(thrownBy(() => envelopeOf(eml))).toMatchObject({
    code: 'INVALID_MESSAGE',
    message: expect.stringContaining(reason),
  });
});
