import { randomBytes } from 'node:crypto';
import { appendFileSync, mkdtempSync, openAsBlob, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pathToFileURL } from 'node:url';
import { runInNewContext } from 'node:vm';
import { decodeWords } from 'postal-mime';
import { afterAll, describe, expect, test } from 'vitest';
import { bytesOf } from '../../src/wire/content.js';
import { Attachment } from '../../src/message/attachment.js';
import { CHUNK_BYTES } from '../../src/message/byte-source.js';
import { Email } from '../../src/message/email.js';
import { composeEmail, stampEmail } from '../../src/message/outgoing.js';
import { BASE, composed, fieldOf } from '../support/messages.js';

const folder = mkdtempSync(join(tmpdir(), 'postwire-'));
afterAll(() => rmSync(folder, { recursive: true }));

function fileWith(name, content) {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

const contentWith = (attachment) =>
  composeEmail(stampEmail(Email.fieldsOf({ ...BASE, attachments: [attachment] })), []);

async function attached(attachment) {
  const { source, parsed } = await composed({ attachments: [attachment] }, { boundary: 'edge' });
  const part = source.split('--edge')[2];
  return {
    ...parsed.attachments[0],
    bytes: Buffer.from(parsed.attachments[0].content),
    part,
    field: (name) => fieldOf(part, name),
  };
}

describe('file names', () => {
  test('beyond ASCII are sent both by RFC 2231 and as encoded words', async () => {
    const filename = 'Prüfbericht März – endgültige Fassung.pdf';
    const { field, ...read } = await attached({ filename, content: 'x' });
    expect(read.filename).toBe(filename);
    expect(field('Content-Disposition')).toMatch(
      /^attachment;\s+filename\*0\*=UTF-8''[\w%.]+;\s+filename\*1\*=[\w%.]+$/,
    );
    expect(decodeWords(/name="([^"]+)"/.exec(field('Content-Type'))[1].replaceAll('\r\n', ''))).toBe(filename);
  });

  test('that look like an encoded word are not decoded into another name', async () => {
    const filename = '=?utf-8?Q?run=2Eexe?=';
    expect((await attached({ filename, content: 'x' })).filename).toBe(filename);
  });

  test.each([
    ['my file.txt', '"my file.txt"'],
    ['a"b\\c.txt', '"a\\"b\\\\c.txt"'],
  ])('quote %s', async (filename, written) => {
    expect((await attached({ filename, content: 'x' })).field('Content-Disposition')).toBe(
      `attachment; filename=${written}`,
    );
  });
});

describe('content', () => {
  test('that is text arrives byte for byte', async () => {
    const { bytes, field } = await attached({ filename: 'a.csv', content: 'a,b\n1,2' });
    expect([bytes.toString(), field('Content-Transfer-Encoding')]).toEqual(['a,b\n1,2', 'base64']);
    expect(field('Content-Type')).toBe('text/csv; charset=utf-8; name="a.csv"');
  });

  test('that is a string is written in the charset that its type names', async () => {
    const contentType = 'text/csv; charset=windows-1252';
    expect((await attached({ contentType, content: 'é€' })).bytes.toString('hex')).toBe('e980');
    expect(() => new Email({ attachments: [{ contentType, content: '抹' }] })).toThrow('has no character');
  });

  test('may be base64, a view, bytes of another realm or a File', async () => {
    const contents = [
      { content: 'YWJj', encoding: 'base64' },
      { content: new Uint8Array([0, 97, 98, 99, 0]).subarray(1, 4) },
      { content: runInNewContext('new Uint8Array([97, 98, 99])') },
    ];
    for (const init of contents) expect((await attached(init)).bytes.toString()).toBe('abc');
    const file = await attached({ content: new File(['abc'], 'a.bin', { type: 'image/png' }) });
    expect(file).toMatchObject({ filename: 'a.bin', mimeType: 'image/png', bytes: Buffer.from('abc') });
  });

  test('is copied, so a later change to the buffer is not sent', async () => {
    const content = Buffer.from('old');
    const [first] = new Email({ attachments: [{ content }] }).attachments;
    content.write('new');
    expect((await attached(first)).bytes.toString()).toBe('old');
    expect((await attached({ content })).bytes.toString()).toBe('new');
  });

  test.each([Readable.from(['a']), new Response('a').body, new Response('a')])(
    'that can be read only once is refused',
    (content) => {
      expect(() => new Email({ attachments: [{ content }] })).toThrow(/only once.*Attachment\.fromFile/);
    },
  );

  test('with a cid is inline', async () => {
    expect(await attached({ cid: '<logo>', content: Buffer.from('a') })).toMatchObject({
      contentId: '<logo>',
      disposition: 'inline',
    });
  });
});

describe('a string that stands for a file', () => {
  const pdf = Buffer.from('%PDF-1.4\n\xe2\xe3', 'latin1');
  const url = `data:application/pdf;base64,${pdf.toString('base64')}`;
  const making = (attachment) => () => new Email({ attachments: [attachment] });

  test.each([
    [{ filename: 'bill.pdf', content: url }, pdf, 'application/pdf'],
    [{ filename: 'bill.pdf', content: url, encoding: 'base64' }, pdf, 'application/pdf'],
    [{ content: url.replace(';', ';filename=generated.pdf;') }, pdf, 'application/pdf'],
    [{ content: 'data:text/csv;charset=latin1,caf%E9,1' }, Buffer.from('café,1', 'latin1'), 'charset=iso-8859-1'],
    [{ filename: 'url.txt', content: url }, Buffer.from(url), 'text/plain'],
    [{ filename: 'a.csv', content: 'data:,1\nmore,2' }, Buffer.from('data:,1\nmore,2'), 'text/csv'],
    [{ filename: 'bill.b64', content: pdf.toString('base64') }, Buffer.from(pdf.toString('base64')), 'text/plain'],
  ])('is read as a data: URL only where it is meant as one: %j', async (init, bytes, type) => {
    const read = await attached(init);
    expect([read.bytes, read.field('Content-Type')]).toEqual([bytes, expect.stringContaining(type)]);
  });

  test.each([
    ['bill.pdf', '%PDF-1.4'],
    ['a.png', '\x89PNG\r\n\x1a\n'],
    ['a.xlsx', 'PK\x03\x04\x14\0'],
    ['a.svg', '<svg></svg>'],
    ['a.tga', 'a format that has no signature of its own, and is long enough'],
  ])('is refused when it is base64 of %s without saying so', (filename, start) => {
    const content = Buffer.from(start, 'latin1').toString('base64');
    expect(making({ filename, content })).toThrow("encoding: 'base64'");
  });

  test.each(['latin1', 'utf8'])('is refused when it is a picture that was read as %s', (encoding) => {
    const content = Buffer.from('\x89PNG\r\n\x1a\n\0\0', 'latin1').toString(encoding);
    expect(making({ filename: 'a.png', content })).toThrow('read as text');
  });

  test('is refused when it is a damaged data: URL', () => {
    expect(making({ filename: 'bill.pdf', content: `${url}…` })).toThrow('damaged');
  });
});

describe('text from bytes', () => {
  const long = `a${'ü'.repeat(CHUNK_BYTES)}`;

  test('is labelled UTF-8 when it is, from any source', async () => {
    const inits = [Buffer.from('Grüße'), new Blob([long]), new TextEncoder().encode('Grüße').buffer];
    const all = [
      ...inits.map((content) => ({ filename: 'a.txt', content })),
      Attachment.fromFile(fileWith('a.csv', long)),
    ];
    for (const init of all) expect((await attached(init)).field('Content-Type')).toContain('; charset=utf-8;');
  });

  test.each([
    ['Windows-1252', Buffer.from('Grüße', 'latin1')],
    ['UTF-16', Buffer.from('Hi', 'utf16le')],
    ['ISO-2022-JP', Buffer.from('\x1b$BF|\x1b(B')],
    ['cut in a character', Buffer.from(long).subarray(0, -1)],
  ])('gets no label when it is %s', async (_, content) => {
    const { field, bytes } = await attached({ filename: 'a.txt', content });
    expect([field('Content-Type'), bytes.equals(content)]).toEqual(['text/plain; name="a.txt"', true]);
  });
});

test.each([
  ['<img src="cid:a@b">', 'inline'],
  ['<img src=CID:A%40B>', 'inline'],
  ['<td style="background:url(cid:a&#64;b)">', 'inline'],
  ['<img src="cid:a@b2">', 'attachment'],
  ['<p>See a@b.</p>', 'attachment'],
])('with the HTML %s, a part with a cid is %s', async (html, disposition) => {
  const { parsed, source } = await composed({ html, attachments: [{ cid: 'a@b', content: Buffer.from('a') }] });
  expect(parsed.attachments).toMatchObject([{ disposition, contentId: '<a@b>' }]);
  expect(source.includes('multipart/related')).toBe(disposition === 'inline');
});

describe('an attached message', () => {
  test('travels unencoded, with CRLF line ends', async () => {
    const { part, field } = await attached(Attachment.fromFile(fileWith('old.eml', 'Subject: Old\n\nHi\n')));
    expect([field('Content-Type'), field('Content-Transfer-Encoding')]).toEqual([
      'message/rfc822; name="old.eml"',
      '7bit',
    ]);
    expect(part).toContain('\r\n\r\nSubject: Old\r\n\r\nHi\r\n');
  });

  test.each(['é', 'x'.repeat(999), '\0'])('becomes plain data when it is not 7-bit clean (%#)', async (body) => {
    const content = `Subject: Old\n\n${body}`;
    expect(await attached({ filename: 'old.eml', content })).toMatchObject({
      mimeType: 'application/octet-stream',
      bytes: Buffer.from(content),
    });
  });

  test('has an exact size when it is streamed', async () => {
    const content = await contentWith(
      Attachment.fromFile(fileWith('long.eml', `A: b\n\n${'a\r\nb\n'.repeat(CHUNK_BYTES / 2)}`)),
    );
    expect((await bytesOf(content.segments)).length).toBe(content.size);
  });
});

describe('files', () => {
  test.each([0, 1, CHUNK_BYTES, CHUNK_BYTES + 1, 3 * CHUNK_BYTES + 5])(
    'of %i bytes arrive whole, and the same on every read',
    async (size) => {
      const bytes = randomBytes(size);
      const path = fileWith(`${size}.bin`, bytes);
      for (const attachment of [Attachment.fromFile(path), { content: await openAsBlob(path) }]) {
        const content = await contentWith(attachment);
        const [first, second] = [await bytesOf(content.segments), await bytesOf(content.segments)];
        expect([first.length, first.equals(second)]).toEqual([content.size, true]);
        expect((await attached(attachment)).bytes.equals(bytes)).toBe(true);
      }
    },
  );

  test('that are large stay out of memory', async () => {
    const { segments } = await contentWith(Attachment.fromFile(fileWith('large.bin', Buffer.alloc(2 * CHUNK_BYTES))));
    expect(Buffer.concat(segments.filter((segment) => Buffer.isBuffer(segment))).length).toBeLessThan(2000);
  });

  test('are named by a path or a file URL, and typed by their name', () => {
    const url = pathToFileURL(join(folder, 'a b.PDF'));
    for (const path of [url, url.href])
      expect(Attachment.fromFile(path)).toMatchObject({ filename: 'a b.PDF', contentType: 'application/pdf' });
    expect(Attachment.fromFile(url, { filename: 'Invoice' }).contentType).toBe('application/pdf');
    expect(() => Attachment.fromFile('https://example.com/a.pdf')).toThrow('must be a local file');
    expect(() => Attachment.fromFile(undefined)).toThrow('must be a path');
  });

  test.each([
    ['missing.pdf', 'no such file'],
    ['.', 'it is a folder'],
  ])('fail while composing when the path is %s', async (name, reason) => {
    await expect(contentWith(Attachment.fromFile(join(folder, name)))).rejects.toMatchObject({
      code: 'FILE_UNREADABLE',
      message: expect.stringContaining(reason),
    });
  });

  test('fail rather than send other bytes after a change', async () => {
    const path = fileWith('growing.bin', Buffer.alloc(2 * CHUNK_BYTES));
    const { segments } = await contentWith(Attachment.fromFile(path));
    const reading = segments.find((segment) => !Buffer.isBuffer(segment)).read();
    await reading.next();
    appendFileSync(path, 'more');
    await expect(bytesOf([{ read: () => reading }])).rejects.toThrow('it changed');
    await expect(bytesOf(segments)).rejects.toMatchObject({ code: 'FILE_UNREADABLE' });
  });
});
