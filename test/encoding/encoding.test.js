import fc from 'fast-check';
import { decode } from 'libqp';
import { decodeWords } from 'postal-mime';
import { describe, expect, test } from 'vitest';
import { toCrlf } from '../../src/wire/lines.js';
import { base64Size, decodeBase64, encodeBase64Lines, encodeBase64Stream } from '../../src/encoding/base64.js';
import { charsetLabel, encodeText } from '../../src/encoding/charset.js';
import { encodeWords, percentEncode } from '../../src/encoding/header-text.js';
import { encodeQuotedPrintable, encodeQuotedPrintableSlices } from '../../src/encoding/quoted-printable.js';
import { anyLine, anyText } from '../support/messages.js';

describe('quoted-printable', () => {
  test('decodes to its input, in short lines of whole characters that start with no hyphen and end in no space', () => {
    fc.assert(
      fc.property(anyText, (text) => {
        const bytes = Buffer.from(toCrlf(text));
        const encoded = encodeQuotedPrintable(bytes);
        expect(decode(encoded).equals(bytes)).toBe(true);
        const isBad = (line) =>
          /^-|^=[89AB]|[ \t]$|=(?![0-9A-F]{2}|$)|[^\t -~]/.test(line) || line.replace(/=$/, '').length > 75;
        expect(encoded.split('\r\n').filter(isBad)).toEqual([]);
      }),
      { seed: 3, numRuns: 1000 },
    );
  });

  test.each([-2, -1, 0, 1])('keeps a line end whole that lies %i bytes from the edge of a slice', (shift) => {
    const bytes = Buffer.from(`${'a'.repeat(2 ** 20 + shift - 1)} \r\n-b`);
    const encoded = Buffer.concat([...encodeQuotedPrintableSlices(bytes)]).toString();
    expect(decode(encoded).equals(bytes)).toBe(true);
    expect(/\r(?!\n)|(?<!\r)\n|^.{77}/m.test(encoded)).toBe(false);
  });
});

describe('base64', () => {
  test('has the size it announced, however the input is cut', async () => {
    await fc.assert(
      fc.asyncProperty(fc.array(fc.uint8Array({ maxLength: 200, size: 'max' })), async (chunks) => {
        const whole = Buffer.concat(chunks);
        const expected = whole.toString('base64').replace(/.{1,76}/g, '$&\r\n');
        let streamed = '';
        for await (const lines of encodeBase64Stream(chunks.map((chunk) => Buffer.from(chunk))))
          streamed += lines.toString();
        expect([streamed, encodeBase64Lines(whole).toString(), base64Size(whole.length)]).toEqual([
          expected,
          expected,
          expected.length,
        ]);
      }),
      { seed: 4 },
    );
  });

  test('decodes wrapped and URL-safe text, and refuses what is not base64', () => {
    expect(['+/8=', '-_8', '+/\r\n8='].map((text) => decodeBase64(text).toString('hex'))).toEqual([
      'fbff',
      'fbff',
      'fbff',
    ]);
    expect(['data:;base64,YQ==', 'YQ==YQ==', 'YWJjZ'].map(decodeBase64)).toEqual([undefined, undefined, undefined]);
  });
});

test('encoded words are short, hold whole characters and join to the text', () => {
  fc.assert(
    fc.property(anyLine, fc.constantFrom('B', 'Q'), (text, encoding) => {
      const words = encodeWords(text.replaceAll('\ufeff', ''), encoding);
      expect(words.filter((word) => word.length > 75 || !/^=\?UTF-8\?[BQ]\?[\w!*+/=-]+\?=$/.test(word))).toEqual([]);
      expect(words.map((word) => decodeWords(word)).join('')).toBe(text.replaceAll('\ufeff', ''));
    }),
    { seed: 5, numRuns: 300 },
  );
});

test('percent-encoding leaves nothing that RFC 2231 forbids', () => {
  expect(percentEncode("a'(é)*.txt")).toBe('a%27%28%C3%A9%29%2A.txt');
});

describe('charsets', () => {
  test('are labelled by their registered names', () => {
    const labels = ['UTF8', 'win1252', 'latin1', 'ISO8859_2', 'sjis', 'ascii'].map(charsetLabel);
    expect(labels).toEqual(['utf-8', 'windows-1252', 'iso-8859-1', 'iso-8859-2', 'shift_jis', 'us-ascii']);
  });

  test('take a letter with a separate accent', () =>
    expect(encodeText('e\u0301', 'iso-8859-1').toString('hex')).toBe('e9'));

  test.each([
    ['iso-8859-1', 'no character "€"'],
    ['utf-16le', 'cannot carry'],
    ['base64', 'not a charset'],
    ['klingon', 'not a charset'],
  ])('refuse to write a euro sign in %s', (charset, reason) =>
    expect(() => encodeText('5 €', charset)).toThrow(reason),
  );
});
