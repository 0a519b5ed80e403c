// Composes messages without a server, and reads them back with postal-mime.
import fc from 'fast-check';
import PostalMime from 'postal-mime';
import { expect } from 'vitest';
import { bytesOf } from '../../src/wire/content.js';
import { Email } from '../../src/message/email.js';
import { outgoingRaw } from '../../src/message/raw.js';

export const BASE = { from: 'shop@example.com', to: 'ann@example.net' };

/** The message as bytes, as text, and as postal-mime reads it. Every message is also checked to be fit for the wire. */
export async function composed(init, options) {
  const bytes = Buffer.from(await new Email({ ...BASE, ...init }).toEml(options));
  expectWireFormat(bytes);
  const source = bytes.toString();
  const parsed = await PostalMime.parse(bytes, { rfc822Attachments: true });
  return { bytes, source, parsed, field: (name) => fieldOf(source, name) };
}

/** The bytes that `sendRaw` would send. */
export async function rawBytes(eml, keys = []) {
  return bytesOf((await outgoingRaw(eml, {}, undefined).compose(keys)).segments);
}

export function expectWireFormat(bytes) {
  const lines = bytes.toString('latin1').split('\r\n');
  expect(lines.pop()).toBe('');
  expect(lines.filter((line) => line.length > 998 || /[\r\n\0]/.test(line))).toEqual([]);
}

/** The first field of that name at any depth, still folded. */
export function fieldOf(source, name) {
  return new RegExp(`^${name}: ?(.*(?:\r\n[ \t].*)*)`, 'im').exec(source)?.[1];
}

/** What `action` throws. */
export function thrownBy(action) {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error('Nothing was thrown');
}

const AWKWARD = [
  ' ',
  '  ',
  '\t',
  '=?',
  '?=',
  '=?utf-8?Q?a?=',
  '"',
  '\\',
  '.',
  '--',
  '=',
  '_',
  ';',
  ',',
  '(',
  '<',
  '%41',
  "'",
  'é',
  '🎉',
];
const piece = fc.oneof(
  fc.string({ unit: 'binary', maxLength: 12 }),
  fc.string({ unit: 'grapheme', maxLength: 12 }),
  fc.string({ maxLength: 20 }),
  fc.constantFrom(...AWKWARD),
  fc.tuple(fc.constantFrom('a', '-', ' ', '"', 'é', '🎉'), fc.nat(1100)).map(([text, count]) => text.repeat(count)),
);

/** Any Unicode text, rich in what troubles mail. */
export const anyText = fc
  .array(fc.oneof({ arbitrary: piece, weight: 3 }, fc.constantFrom('\n', '\r', '\r\n', '\n.')), { maxLength: 10 })
  .map((pieces) => pieces.join(''));

export const anyLine = anyText.map((text) => text.replace(/[\r\n]/g, ''));
