import fc from 'fast-check';
import { expect, test } from 'vitest';
import { bytesOf, sizeOf } from '../../src/wire/content.js';
import { CrlfConverter, LineInspector, splitFields, valueOf } from '../../src/wire/lines.js';
import { readReadyMessage } from '../../src/wire/ready-message.js';

const cut = (text, at) => [text.slice(0, at), '', text.slice(at)].map((piece) => Buffer.from(piece, 'latin1'));

test('line ends become CRLF wherever the bytes are cut', () => {
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom('a', '\xe9', '\r', '\n') }), fc.nat(10), (text, at) => {
      const converter = new CrlfConverter();
      const converted = Buffer.concat(cut(text, at).map((chunk) => converter.convert(chunk)));
      expect(converted.toString('latin1')).toBe(text.split(/\r\n|\r|\n/).join('\r\n'));
    }),
    { seed: 31, numRuns: 500 },
  );
});

test.each([0, 500, 1001, 1002, 1003, 1004])('a line may have 998 octets but not 999, when cut at %i', (at) => {
  const problemWith = (length) =>
    cut(`a\r\n${'x'.repeat(length)}\r\nb`, at).reduce((lines, chunk) => lines.inspect(chunk), new LineInspector())
      .problem;
  expect([problemWith(998), problemWith(999)]).toEqual([undefined, 'line 2 is longer than 998 octets']);
});

test('a NUL byte is reported with its line', () => {
  expect(new LineInspector().inspect(Buffer.from('a\r\nb\0')).problem).toBe('line 2 holds a NUL byte');
});

test('a header splits into fields with their continuation lines', () => {
  const fields = splitFields(Buffer.from('Subject : a:\r\n\tb\r\nno field\r\nTO:c\r\n'));
  expect(fields.map(({ name }) => name)).toEqual(['subject', '', 'to']);
  expect(valueOf(fields[0])).toBe(' a:\tb');
});

test('a ready message is copied, and split at its first empty line', () => {
  const eml = Buffer.from('A: b\r\n\r\nc\r\n\r\nd\r\n');
  const { header, body } = readReadyMessage(eml);
  eml.fill(0);
  expect([header.toString(), body.toString()]).toEqual(['A: b\r\n', '\r\nc\r\n\r\nd\r\n']);
  expect(readReadyMessage('A: b').body).toHaveLength(0);
});

test('segments in memory and lazy ones read as one run of bytes', async () => {
  const segments = [Buffer.from('a'), { size: 2, read: () => [Buffer.from('b'), Buffer.from('c')] }];
  expect([sizeOf(segments), (await bytesOf(segments)).toString()]).toEqual([3, 'abc']);
});
