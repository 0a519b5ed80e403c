import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { decodeHeader, parseEml } from '../../src/eml/index.js';
import { decodeTransfer } from '../../src/eml/transfer-decoding.js';
import { eml } from './samples.js';

const withHeader = (...lines) => parseEml(eml(...lines, '', 'body'));
const entriesOf = ({ to }) => to.map(({ name, address }) => `${name ?? ''}|${address}`);

describe('a raw byte in an encoded word', () => {
  it.each([
    ['=?iso-8859-1?Q?Caf\xe9_ferm=E9?=', 'Café fermé'],
    ['=?koi8-r?Q?\xc4=C1?= \xc3\xa9', 'да é'],
    ['=?shift_jis?Q?\x93=FA?=', '日'],
    ['=?gbk?Q?\xc2\xa1?=', '隆'],
    ['=?utf-8?Q?caf\xc3?= =?utf-8?Q?=A9?=', 'café'],
    ['=?iso-8859-1?Q?Caf\xc3\xa9_ferm=E9?=', 'Café fermé'],
  ])('is read in %j, as a subject, a name and a file name', async (word, text) => {
    const email = await withHeader(
      `Subject: ${word}`,
      `From: ${word} <a@example.com>`,
      `Content-Type: a/b; name="${word}"`,
    );
    expect([email.subject, email.from.name, email.root.filename]).toEqual([text, text, text]);
  });

  it('is a character already in a string', async () => {
    expect(decodeHeader('=?iso-8859-1?Q?Café_ferm=E9?=')).toBe('Café fermé');
    expect((await parseEml('Subject: =?koi8-r?Q?д=C1?=\n\n')).subject).toBe('да');
  });
});

it.each([
  ['utf-7', 'Empf+AOQ-nger', 'Empfänger'],
  ['unicode-1-1-utf-7', 'Empf+AOQ-nger', 'Empfänger'],
  ['utf-7', 'Empfänger +1', 'Empfänger +1'],
  ['iso-8859-1', 'Empfänger', 'Empfänger'],
  ['utf-16', 'Hello', 'Hello'],
])('a string labelled %s with the body %s is decoded once', async (charset, body, text) => {
  expect((await parseEml(`Content-Type: text/plain; charset=${charset}\n\n${body}`)).text).toBe(text);
});

describe('uuencode', () => {
  const uuencoded = (name, ...lines) => parseEml(eml(`Content-Transfer-Encoding: ${name}`, '', ...lines));

  it.each(['x-uuencode', 'UUENCODE', 'x-uue', 'uue', 'uuencoded'])('is undone under the name %s', async (name) => {
    const { root, warnings, text } = await uuencoded(name, '', 'begin 644 pet.txt', '#0V%T', '`', 'end', 'Bye');
    expect([String(await root.bytes()), root.size, text, warnings]).toEqual(['Cat', 3, 'Cat', []]);
  });

  it('warns of a part that is cut short, or is plain text', async () => {
    expect(await uuencoded('uue', 'begin 644 a', '#0V%T')).toMatchObject({
      text: 'Cat',
      warnings: [expect.any(String)],
    });
    expect(await uuencoded('uue', 'Hello')).toMatchObject({ text: 'Hello', warnings: [expect.any(String)] });
  });

  it('gives any bytes back, in chunks of any size and with the spaces at line ends stripped', async () => {
    const ALPHABET = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/';
    const toCharacter = (digit) => String.fromCharCode(32 + Math.max(ALPHABET.indexOf(digit), 0));
    const property = fc.asyncProperty(
      fc.uint8Array({ maxLength: 200, size: 'max' }),
      fc.integer({ min: 1, max: 90 }),
      async (given, size) => {
        const bytes = Buffer.concat([given, Buffer.alloc(4)]);
        const cut = (all, length) =>
          Array.from({ length: Math.ceil(all.length / length) }, (_, n) => all.subarray(n * length, (n + 1) * length));
        const lines = cut(bytes, 45).map(
          (line) =>
            String.fromCharCode(32 + line.length) + line.toString('base64').replace(/./g, toCharacter).trimEnd(),
        );
        const chunks = [];
        for await (const chunk of decodeTransfer(cut(eml('begin 600 a', ...lines, '', 'end'), size), 'uue'))
          chunks.push(chunk);
        expect(Buffer.concat(chunks)).toEqual(bytes);
      },
    );
    await fc.assert(property, { seed: 19, numRuns: 100 });
  });
});

describe('a display name', () => {
  it.each([
    ['"Ann <a@x.example>', ['Ann|a@x.example']],
    ['"Ann <a@x.example>, "Bo" <b@x.example>', ['Ann|a@x.example', 'Bo|b@x.example']],
    ['Ann" <a@x.example>, "Lee, Bo" <b@x.example>', ['Ann|a@x.example', 'Lee, Bo|b@x.example']],
    ['27" Screens <a@x.example>, 5" Disks <b@x.example>', ['27" Screens|a@x.example', '5" Disks|b@x.example']],
    ['"Ann <a@x.example>, c@x.example, "Bo <b@x.example>', ['Ann|a@x.example', '|c@x.example', 'Bo|b@x.example']],
    ['Shop: Sales <a@x.example>', ['Shop: Sales|a@x.example']],
    ['Re: 10:30 Club <a@x.example>, Note: <b@x.example>', ['Re: 10:30 Club|a@x.example', 'Note:|b@x.example']],
    ['Shop: Sales <a@x.example>, Team: Bo <b@x.example>;', ['Shop: Sales|a@x.example', 'Bo|b@x.example']],
  ])('is mended with a warning in %s', async (to, entries) => {
    const email = await withHeader(`To: ${to}`);
    expect(entriesOf(email)).toEqual(entries);
    expect(email.warnings).not.toEqual([]);
  });

  it.each([
    ['"Ann <a@x.example>, Bo" <b@x.example>', ['Ann <a@x.example>, Bo|b@x.example']],
    ['Team: Ann <a@x.example>, Bo <b@x.example>;', ['Ann|a@x.example', 'Bo|b@x.example']],
    ['Team: a@x.example, Bo <b@x.example>', ['|a@x.example', 'Bo|b@x.example']],
    ['undisclosed-recipients:', []],
  ])('is left alone in %s', async (to, entries) => {
    const email = await withHeader(`To: ${to}`);
    expect([entriesOf(email), email.warnings]).toEqual([entries, []]);
  });
});

it.each([
  ['name="a.txt; charset=koi8-r', 'a.txt'],
  ['name=a.txt"; charset="koi8-r"', 'a.txt'],
  ['name=5" disk.txt; charset=koi8-r', '5" disk.txt'],
  ['name="5" disk.txt"; charset=koi8-r', '5" disk.txt'],
  ['charset="koi8-r; name="a; b.txt"', 'a; b.txt'],
  ['charset="koi8-r; name="a.txt', 'a.txt'],
])('an unpaired quote in %s costs no parameter', async (parameters, filename) => {
  const { root, warnings } = await parseEml(eml(`Content-Type: text/plain; ${parameters}`, '', '\xc4\xc1'));
  expect([root.filename, await root.text()]).toEqual([filename, 'да']);
  expect(warnings[0]).toContain('unpaired quote');
});

it.each([
  ['Content-Type: text/html', ''],
  ['Content-Type: text/html', '<html><body>&nbsp;</body></html>\r\n'],
  ['Content-Type: multipart/related; boundary=r', '--r\r\nContent-Type: text/html\r\n\r\n \r\n--r--'],
  ['Content-Type: text/plain', '\r\n'],
])('an empty last alternative (%s, %j) does not displace the body', async (header, body) => {
  const parts = ['\r\nHi', 'Content-Type: text/html\r\n\r\n<p>Hi</p>', `${header}\r\n\r\n${body}`];
  const lines = parts.flatMap((part) => ['--b', part]);
  const email = await parseEml(eml('Content-Type: multipart/alternative; boundary="b', '', ...lines, '--b--'));
  expect(email).toMatchObject({ text: 'Hi', html: '<p>Hi</p>', attachments: [] });
});
