import { randomBytes } from 'node:crypto';
import { appendFileSync, createReadStream, rmSync } from 'node:fs';
import path from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pathToFileURL } from 'node:url';
import { describe, expect, it } from 'vitest';
import { parseEml, readEml } from '../../src/eml/index.js';
import { eml, inChunks, latin1, multipart, ORDER, savedAs, viewOf } from './samples.js';

const TEXT = latin1(ORDER);
const MBOX_LINE = 'From shop@example.com Tue Apr 28 10:32:00 2026\r\n';
const failure = (code, words) => ({ name: 'MailError', code, message: expect.stringContaining(words) });

describe('mail as it is saved', () => {
  it.each([
    ['LF line ends', TEXT.replaceAll('\r', ''), []],
    ['a byte-order mark', `\ufeff${TEXT}`, []],
    ['an mbox line', MBOX_LINE + TEXT, []],
    ['empty lines on top', `\r\n\r\n${TEXT}`, []],
    ['no last line end', TEXT.trimEnd(), []],
    ['a missing semicolon', TEXT.replace('mixed;', 'mixed'), []],
    ['a title line', `Microsoft Mail Internet Headers Version 2.0\r\n${TEXT}`, ['skipped']],
    ['CR line ends', TEXT.replaceAll('\n', ''), ['CR alone']],
    ['UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le'), ['UTF-16']],
    ['no last closing boundary', TEXT.replace('--m--\r\n', ''), ['"m" is missing']],
    ['no inner closing boundary', TEXT.replace('--r--\r\n', ''), ['"r" is missing']],
    ['no boundary parameter', TEXT.replace('; boundary="m"', ''), ['split at "m"']],
    ['a fold without white space', TEXT.replace('Your order', 'Your\r\norder'), ['part of "Subject"']],
    ['a parameter on its own line', TEXT.replace('; boundary="m"', ';\r\nboundary="m"'), ['part of "Content-Type"']],
    ['no empty line before a delimiter', TEXT.replace('"m"\r\n\r\n', '"m"\r\n'), ['No empty line']],
    ['no empty line before a body', TEXT.replace('\r\n\r\nJVBE', '\r\nJVBE'), ['No empty line']],
  ])('reads a message with %s like a clean one', async (_name, saved, warnings) => {
    const bytes = Buffer.from(saved);
    for (const email of [
      await parseEml(bytes),
      await parseEml(inChunks(bytes, 1)),
      await readEml(savedAs('a.eml', bytes)),
    ]) {
      expect(await viewOf(email)).toEqual(await viewOf(await parseEml(ORDER)));
      expect(email.warnings).toEqual(warnings.map((words) => expect.stringContaining(words)));
      expect(await email.root.raw()).toEqual(bytes);
    }
  });

  it('loses nothing around parts that are empty, all header or all body', async () => {
    const { root } = await parseEml(eml(...multipart('mixed', 'b', [], ['X-A: b'], ['just text'], ['', 'last'])));
    const each = (read) => Promise.all(root.children.map(read));
    expect(await each(async (part) => latin1(await part.raw()))).toEqual(['', 'X-A: b', 'just text', '\r\nlast']);
    expect(await each((part) => part.text())).toEqual(['', '', 'just text', 'last']);
  });

  it('shows a multipart without parts as text', async () => {
    const email = await parseEml('Content-Type: multipart/mixed; boundary=b\n\nHello');
    expect(email).toMatchObject({ text: 'Hello', warnings: [expect.stringContaining('holds no parts')] });
  });

  it('reads a header without a body', async () => {
    expect(await parseEml('Subject: a')).toMatchObject({ subject: 'a', text: '', warnings: [] });
  });

  it('warns of an mbox file with several messages', async () => {
    expect((await parseEml(`${MBOX_LINE}${TEXT}\r\n`.repeat(2))).warnings).toEqual([
      expect.stringContaining('several messages'),
    ]);
  });
});

describe('what is not mail', () => {
  it.each([
    ['\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1', 'Outlook .msg'],
    ['%PDF-1.7\n', 'a PDF'],
    ['PK\x03\x04', 'archive'],
    ['<!DOCTYPE html>', 'HTML'],
    ['{"subject": "a"}', 'JSON'],
    ['\x01\0\x02', 'binary'],
    ['', 'empty'],
    ['name: a\nage: 3\n', 'header'],
    ['inbox/a.eml', 'readEml'],
  ])('refuses %j', async (start, words) => {
    await expect(parseEml(eml(start))).rejects.toMatchObject(failure('INVALID_MESSAGE', words));
  });

  it('names a wrong argument', async () => {
    for (const source of [undefined, null, 1, {}])
      await expect(parseEml(source)).rejects.toMatchObject(failure('INVALID_INPUT', 'Uint8Array'));
    await expect(readEml(TEXT)).rejects.toMatchObject(failure('INVALID_INPUT', 'parseEml'));
    await expect(parseEml(createReadStream(savedAs('a.eml', ORDER), 'utf8'))).rejects.toMatchObject(
      failure('INVALID_INPUT', 'encoding'),
    );
    await expect(parseEml(ORDER, { maxPart: 1 })).rejects.toMatchObject(failure('INVALID_OPTIONS', 'maxParts'));
  });

  it('names a file that cannot be read', async () => {
    const file = savedAs('a.eml', '');
    await expect(readEml(`${file}x`)).rejects.toMatchObject(failure('FILE_UNREADABLE', 'no such file'));
    await expect(readEml(path.dirname(file))).rejects.toMatchObject(failure('FILE_UNREADABLE', 'folder'));
    await expect(parseEml(createReadStream(`${file}x`))).rejects.toMatchObject(failure('FILE_UNREADABLE', 'stream'));
  });
});

describe('limits', () => {
  it.each([
    ['maxDepth', 3],
    ['maxParts', 11],
    ['maxHeaderBytes', TEXT.indexOf('\r\n\r\n') + 2],
  ])('allows exactly %s', async (name, needed) => {
    expect((await parseEml(ORDER, { [name]: needed })).subject).toBe('Your order');
    await expect(parseEml(ORDER, { [name]: needed - 1 })).rejects.toMatchObject(failure('LIMIT_EXCEEDED', name));
  });

  it('counts through encoded attached messages', async () => {
    const source = eml(
      'Content-Type: message/rfc822',
      'Content-Transfer-Encoding: base64',
      '',
      ORDER.toString('base64'),
    );
    await expect(parseEml(source, { maxDepth: 3 })).rejects.toMatchObject(failure('LIMIT_EXCEEDED', 'maxDepth'));
    await expect(parseEml(source, { maxParts: 11 })).rejects.toMatchObject(failure('LIMIT_EXCEEDED', 'maxParts'));
  });

  it.each([
    ['maxDepth', '', 'Content-Type: message/rfc822\n\n'],
    ['maxParts', 'Content-Type: multipart/mixed; boundary=b\n\n', '--b\n\n'],
    ['maxHeaderBytes', 'Subject: ', 'x'],
    ['maxHeaderBytes', '', 'X-A: b\n'],
    ['maxHeaderBytes', '', '\n'],
  ])('stops reading a stream at the default %s', async (name, start, repeated) => {
    let chunks = 0;
    async function* stream() {
      yield Buffer.from(start);
      while (++chunks < 1000) yield Buffer.from(repeated.repeat(10_000));
    }
    await expect(parseEml(stream())).rejects.toMatchObject(failure('LIMIT_EXCEEDED', name));
    expect(chunks).toBeLessThan(110);
  });
});

describe('a large file', () => {
  const content = randomBytes(4_000_000);
  const lines = content.toString('base64').replace(/.{76}/g, '$&\r\n');
  const header = ['Content-Disposition: attachment', 'Content-Transfer-Encoding: base64', ''];
  const source = eml(...multipart('mixed', 'b', [...header, lines], ['', 'after']));

  it('gives its parts from disk', async () => {
    const email = await readEml(pathToFileURL(savedAs('large.eml', source)));
    expect(email).toMatchObject({ text: 'after', attachments: [{ size: content.length }], warnings: [] });
    expect(content.equals(await buffer(email.attachments[0].stream()))).toBe(true);
    expect(source.equals(await email.root.raw())).toBe(true);
  });

  it('says so when the file has changed or gone', async () => {
    const file = savedAs('large.eml', source);
    const [part] = (await readEml(file)).attachments;
    appendFileSync(file, 'x');
    await expect(part.bytes()).rejects.toMatchObject(failure('FILE_UNREADABLE', 'changed'));
    rmSync(file);
    await expect(buffer(part.stream())).rejects.toMatchObject(failure('FILE_UNREADABLE', 'no such file'));
  });
});
