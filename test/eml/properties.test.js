import assert from 'node:assert/strict';
import fc from 'fast-check';
import { decode } from 'libqp';
import PostalMime from 'postal-mime';
import { expect, it } from 'vitest';
import { decodeHeader, encodeHeader, parseEml } from '../../src/eml/index.js';
import { QuotedPrintableDecoder } from '../../src/eml/transfer-decoding.js';
import { MailError } from '../../src/errors/mail-error.js';
import { Email } from '../../src/message/email.js';
import { inChunks, latin1, ORDER, viewOf } from './samples.js';

const SEED = 20_260_428;
const awkward = fc.constantFrom(
  ' ',
  '"',
  '\\',
  ',',
  ';',
  '=?',
  '?=',
  '_',
  '(',
  '<',
  '%',
  "'",
  '.',
  '--',
  '\t',
  '\ufeff',
);
const unit = fc.oneof(fc.string({ unit: 'grapheme', maxLength: 3 }), fc.string(), awkward);
const line = fc.string({ unit, maxLength: 20 });
const name = line.map((text) => text.replaceAll('\t', '').trim()).filter(Boolean);
const text = fc.array(line, { minLength: 1 }).map((lines) => `x${lines.join('\n')}\n`);
const body = fc.record({ content: text, encoding: fc.constantFrom('quoted-printable', 'base64') });
const address = fc.record({
  name,
  address: fc.constantFrom('a@example.com', '"b, c"@example.com', 'jörg@example.com'),
});
const file = fc.record(
  {
    filename: name,
    content: fc.uint8Array({ maxLength: 300 }),
    cid: fc.uuid(),
    contentType: fc.constantFrom('image/png', 'text/plain', 'text/html'),
  },
  { requiredKeys: ['filename', 'content'] },
);
const emails = fc.record(
  {
    from: address,
    to: fc.array(address, { minLength: 1, maxLength: 3 }),
    subject: line.filter(Boolean),
    text: body,
    html: body,
    attachments: fc.array(file, { maxLength: 3 }),
    date: fc.integer({ min: 0, max: 2 ** 31 - 1 }).map((seconds) => new Date(seconds * 1000)),
  },
  { requiredKeys: ['from', 'to', 'subject', 'text', 'date', 'attachments'] },
);

it('reads back any Email', async () => {
  const property = fc.asyncProperty(emails, async (init) => {
    const sent = new Email(init);
    const parsed = await parseEml(await sent.toEml());
    const { subject, date } = init;
    expect(parsed).toMatchObject({ subject, date, text: init.text.content, html: init.html?.content, warnings: [] });
    expect([parsed.from, ...parsed.to].map((each) => ({ name: each.name, address: each.address }))).toEqual([
      init.from,
      ...init.to,
    ]);
    const arrived = await Promise.all(
      parsed.attachments.map(async (part) => [part.filename, part.cid, part.size, latin1(await part.bytes())]),
    );
    const given = init.attachments.map(({ cid, content }, i) => [
      sent.attachments[i].filename,
      cid,
      content.length,
      latin1(content),
    ]);
    expect(arrived.map((each) => JSON.stringify(each)).toSorted()).toEqual(
      given.map((each) => JSON.stringify(each)).toSorted(),
    );
  });
  await fc.assert(property, { seed: SEED, numRuns: 200 });
});

it('decodes whatever it encodes', () => {
  const property = fc.property(
    fc.string({ unit: fc.oneof(unit, fc.constant('\r\n')) }),
    fc.constantFrom('B', 'Q', undefined),
    (value, encoding) => {
      expect(decodeHeader(encodeHeader(value, encoding))).toBe(value);
    },
  );
  fc.assert(property, { seed: SEED, numRuns: 500 });
});

it('decodes quoted-printable as libqp does, wherever a chunk ends', () => {
  const unit = fc.constantFrom('=41', '=c3', '=20', '=\r\n', '= \n', '=x', '= x', '=4x', ' ', '\t', '\r\n', '\n', 'a');
  const property = fc.property(fc.string({ unit }), fc.integer({ min: 1, max: 9 }), (encoded, size) => {
    const decoder = new QuotedPrintableDecoder();
    const chunks = encoded.match(new RegExp(`.{1,${size}}`, 'gs')) ?? [];
    const decoded = [...chunks.map((chunk) => decoder.write(Buffer.from(chunk))), decoder.end()];
    expect(latin1(Buffer.concat(decoded))).toBe(latin1(decode(encoded)));
  });
  fc.assert(property, { seed: SEED, numRuns: 3000 });
});

it('agrees with postal-mime on a nested message', async () => {
  const [ours, theirs] = [await parseEml(ORDER), await PostalMime.parse(ORDER, { rfc822Attachments: true })];
  expect([ours.subject, ours.from.name, ours.text, ours.html]).toEqual([
    theirs.subject,
    theirs.from.name,
    theirs.text.trim(),
    theirs.html.trim(),
  ]);
  expect(ours.attachments.map((part) => part.contentType)).toEqual(theirs.attachments.map((part) => part.mimeType));
});

const splinter = fc.oneof(
  fc.uint8Array({ maxLength: 4 }).map(latin1),
  fc.constantFrom(
    '\r\n',
    '\n',
    '\r',
    '\r\n\r\n',
    '\r\n--m\r\n',
    '\r\n--a--\r\n',
    '"',
    '(',
    '<',
    '=?',
    '*0*',
    '; charset=utf-16',
    '; charset=iso-2022-jp',
    '; format=flowed',
    '\r\nContent-Type: message/rfc822\r\n',
    '\r\nContent-Type: multipart/digest\r\n',
    '\r\nContent-Transfer-Encoding: base64\r\n',
  ),
);
const mutants = fc
  .array(fc.tuple(fc.noBias(fc.nat(ORDER.length)), fc.nat(30), splinter), { minLength: 1, maxLength: 12 })
  .map((edits) =>
    edits.reduce((source, [at, cut, put]) => source.slice(0, at) + put + source.slice(at + cut), latin1(ORDER)),
  )
  .map((source) => Buffer.from(source, 'latin1'));

it('reads a damaged message in full, however it is chunked, or throws a MailError', async () => {
  let read = 0;
  // Long enough that a stream is split while it arrives.
  const padding = Buffer.from(`X-Pad: ${'x'.repeat(4096)}\r\n`);
  const property = fc.asyncProperty(
    mutants,
    fc.integer({ min: 20, max: 200 }),
    fc.boolean(),
    async (mutant, chunkSize, padded) => {
      const source = padded ? Buffer.concat([padding, mutant]) : mutant;
      const email = await parseEml(source).catch((error) => error);
      if (email instanceof Error) return assert.ok(email instanceof MailError, email);
      read++;
      expect(latin1(await email.root.raw())).toBe(latin1(source));
      for (const part of email.root.walk()) {
        expect((await part.stream().toArray()).reduce((sum, chunk) => sum + chunk.length, 0)).toBe(part.size);
        expect(await part.text()).toBeTypeOf('string');
      }
      const streamed = await parseEml(inChunks(source, chunkSize));
      expect([await viewOf(streamed), streamed.root.bodyStructure()]).toEqual([
        await viewOf(email),
        email.root.bodyStructure(),
      ]);
    },
  );
  await fc.assert(property, { seed: SEED, numRuns: 400 });
  expect(read).toBeGreaterThan(300);
});
