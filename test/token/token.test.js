import fc from 'fast-check';
import { afterEach, expect, test, vi } from 'vitest';
import { readInput } from '../../src/validation/input.js';
import { readSecrets, readToken, signToken } from '../../src/token/token.js';

const [secret, newer] = ['a'.repeat(32), 'b'.repeat(32)];
const scope = { kind: 'confirmation', purpose: 'signup' };
const read = (token, options) => readToken(token, { ...scope, secrets: [secret], ...options });
const failsWith = (code) => expect.objectContaining({ code });

afterEach(() => vi.useRealTimers());

test('any fields come back from a token that needs no escaping in a URL', () => {
  fc.assert(
    fc.property(fc.array(fc.string({ unit: 'binary' })), (fields) => {
      const token = signToken(fields, { ...scope, secret });
      expect(encodeURIComponent(token)).toBe(token);
      expect(read(token)).toEqual(fields);
    }),
    { seed: 1 },
  );
});

test('a stored token of version 1 opens', () => {
  expect(read('1.W251bGwsImFubkBleGFtcGxlLm5ldCIsIlpvw6siXQ.FofLFEpRtLxRAIXWxsd_ni1y')).toEqual([
    'ann@example.net',
    'Zoë',
  ]);
});

test('changing, dropping or adding any character makes a token invalid', () => {
  const token = signToken(['ann@example.net'], { ...scope, secret });
  for (let at = 0; at < token.length; at++) {
    for (const replacement of ['', token[at] === 'A' ? 'B' : 'A', `${token[at]}A`]) {
      expect(() => read(token.slice(0, at) + replacement + token.slice(at + 1))).toThrow(failsWith('TOKEN_INVALID'));
    }
  }
});

test.each([undefined, null, 7, '', '..', ['1.a.b'], 'x'.repeat(100_000)])(
  'what is no token is invalid (%#)',
  (value) => {
    expect(() => read(value)).toThrow(failsWith('TOKEN_INVALID'));
  },
);

test('a token holds only for its own kind and purpose', () => {
  const confirmation = signToken(['a'], { kind: 'confirmation', purpose: 'unsubscribe', secret });
  const unsubscribe = signToken(['a'], { kind: 'unsubscribe', secret });
  expect(() => read(confirmation)).toThrow(failsWith('TOKEN_INVALID'));
  expect(() => read(confirmation, { kind: 'unsubscribe', purpose: undefined })).toThrow(failsWith('TOKEN_INVALID'));
  for (const purpose of ['', 'unsubscribe'])
    expect(() => read(unsubscribe, { purpose })).toThrow(failsWith('TOKEN_INVALID'));
});

test('a token holds for as long as its secret is listed', () => {
  const token = signToken(['a'], { ...scope, secret });
  expect(read(token, { secrets: [newer, secret] })).toEqual(['a']);
  expect(() => read(token, { secrets: [newer] })).toThrow(failsWith('TOKEN_INVALID'));
});

test('a token expires at its time, and only a true one says so', () => {
  vi.useFakeTimers({ now: 1000 });
  const token = signToken(['a'], { ...scope, secret, expiresAt: 2000 });
  vi.setSystemTime(1999);
  expect(read(token)).toEqual(['a']);
  vi.setSystemTime(2000);
  expect(() => read(token)).toThrow(failsWith('TOKEN_EXPIRED'));
  expect(() => read(token, { secrets: [newer] })).toThrow(failsWith('TOKEN_INVALID'));
});

test('a short or missing secret is refused without being shown', () => {
  const check = (secrets) => () =>
    readInput('INVALID_OPTIONS', 'options', { secrets }, { known: ['secrets'] }, readSecrets);
  expect(check([secret, newer])()).toEqual([secret, newer]);
  expect(check([secret, 'hunter2'])).toThrow(/^(?!.*hunter2).*secrets\[1\]: must be a string of at least 32/);
  expect(check([undefined])).toThrow(/secrets\[0\]/);
  for (const secrets of [undefined, [], secret]) expect(check(secrets)).toThrow(/must be an array/);
});
