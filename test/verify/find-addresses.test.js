import fc from 'fast-check';
import { expect, test } from 'vitest';
import { findAddresses } from '../../src/verify/find-addresses.js';

const find = (text, options) => findAddresses(text, options).map(({ address }) => address);
const ANN = 'ann@example.com';

test.each([
  'Write to ann@example.com.',
  '(ann@example.com), or else',
  "'ann@example.com'",
  '"ann@example.com"',
  '‘ann@example.com’',
  '**_ann@example.com_**',
  '`ann@example.com`',
  'well...ann@example.com...or not',
  'ann@example.com--she knows',
  "ann@example.com's inbox",
  'Ann &lt;ann@example.com&gt;',
  'mail:&nbsp;ann&#64;example&#x2e;com',
  '<td>Ann</td><td>ann@<wbr>example.com</td><td>Lee</td>',
  '<a href="mailto:ann%40example.com?subject=Hi%20there%">ANN@EXAMPLE.COM</a>',
  String.raw`{"from":"Ann \u003cann@example.com\u003e"}`,
  String.raw`{"text":"Write to\r\nann@example.com\tann@example.com\n"}`,
  String.raw`document.write('\x3cann\x40example.com\x3e')`,
  'https://example.org/leave?list=1&email=ann%40example.com&x=1',
  'https://example.org/?q=to%20ann@example.com',
  '请联系ann@example.com获取帮助',
])('finds the one address in %s', (text) => {
  expect(find(text)).toEqual([ANN]);
  expect(find(text, { syntax: 'rfc5322' })).toEqual([ANN]);
});

test.each([
  ["o'brien+news@mail.example.co.uk", ["o'brien+news@mail.example.co.uk"]],
  ['j&ouml;rg@b&uuml;cher.example 用户@例子.中国', ['jörg@bücher.example', '用户@例子.中国']],
  ['a@bücher.example a@xn--bcher-kva.example a@example.xn--p1ai', ['a@bücher.example', 'a@example.xn--p1ai']],
  ['a@mail.my-firm.example', ['a@mail.my-firm.example']],
  ['a@example.com,b@example.com;c@example.com/d@example.com', 'abcd'.split('').map((user) => `${user}@example.com`)],
  ['mailto:a@example.com?cc=b@example.com&amp;bcc=c@example.com', 'abc'.split('').map((user) => `${user}@example.com`)],
  ['lodash@4.17.21 meet@noon @ann@social.example https://ann:pw@example.com https://example.com/@ann.lee', []],
  [`a..b@example.com a.@example.com ${'a'.repeat(65)}@example.com ${'a'.repeat(500)}@example.com`, []],
])('reads text %#', (text, expected) => {
  expect(find(text)).toEqual(expected);
  expect(find(text, { syntax: 'rfc5322' })).toEqual(expected);
});

test('only the full syntax takes quoted strings, rare characters and literals', () => {
  const text = 'Try "ann lee"@example.com, to=bo@example.com or cy@[192.0.2.1].';
  expect(find(text)).toEqual(['bo@example.com']);
  expect(find(text, { syntax: 'rfc5322' })).toEqual(['"ann lee"@example.com', 'to=bo@example.com', 'cy@[192.0.2.1]']);
});

test('icann drops file names and private suffixes', () => {
  const text = `<img src="logo@2x.png"> ${ANN} bo@foo.dyndns.org`;
  expect(find(text)).toHaveLength(3);
  expect(find(text, { icann: true })).toEqual([ANN]);
});

test('an address is found in any prose', () => {
  const prose = fc.string().map((text) => text.replaceAll('@', ''));
  const address = fc.stringMatching(/^[a-z\d]{1,9}([.+_-][a-z\d]{1,9})?@([a-z]{1,5}(-[a-z\d])?\.){1,3}[a-z]{2,6}$/);
  const property = fc.property(prose, address, prose, (before, wanted, after) => {
    expect(find(`${before} ${wanted} ${after}`)).toEqual([wanted]);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test.each(['a', 'a.', '@', 'a@', '"', '\\"@a.bc', '&', 'mailto:', 'a@a-'])('gets through a long run of %s', (unit) => {
  expect(find(`${unit.repeat(100_000)} ${ANN}`, { syntax: 'rfc5322' }).at(-1)).toBe(ANN);
});

test('bad input is named', () => {
  expect(() => findAddresses(Buffer.from(ANN))).toThrow(/takes a string/);
  expect(() => findAddresses(ANN, { syntax: 'rfc' })).toThrow(/syntax: must be one of/);
});

test('a backslash that starts no escape takes no letter from the address', () => {
  expect(find(String.raw`CORP\tom@example.com "corp\\rob@example.com"`)).toEqual([
    'tom@example.com',
    'rob@example.com',
  ]);
});
