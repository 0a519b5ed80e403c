import { readFileSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { signToken } from '../../src/token/token.js';
import { createConfirmationToken, readConfirmationToken } from '../../src/verify/confirmation.js';

const [secret, otherSecret, purpose] = ['s'.repeat(32), 'o'.repeat(32), 'signup'];
const create = (options) => createConfirmationToken('Ann <Ann@example.net>', { secret, purpose, ...options });
const read = (token, options) => readConfirmationToken(token, { secrets: [secret], purpose, ...options });
const withCode = (code) => expect.objectContaining({ code });

afterEach(() => vi.useRealTimers());

test('a token is safe in a URL and gives back the address without the name', () => {
  const token = create();
  expect(encodeURIComponent(token)).toBe(token);
  expect(read(token, { secrets: [otherSecret, secret] }).toString()).toBe('Ann@example.net');
});

test.each([
  [undefined, 30 * 60_000],
  [5000, 5000],
])('with expiresInMs %s it lasts %d ms', (expiresInMs, lifeMs) => {
  vi.setSystemTime(0);
  const token = create({ expiresInMs });
  vi.setSystemTime(lifeMs - 1);
  expect(read(token).local).toBe('Ann');
  vi.setSystemTime(lifeMs);
  expect(() => read(token)).toThrow(withCode('TOKEN_EXPIRED'));
});

test('another secret, another purpose, a cut or a missing token is invalid', () => {
  for (const token of [create({ secret: otherSecret }), create({ purpose: 'reset' }), create().slice(0, -1), null]) {
    expect(() => read(token)).toThrow(withCode('TOKEN_INVALID'));
  }
});

test('an unsubscribe token does not confirm, whatever the purpose is called', () => {
  const token = signToken(['ann@example.net'], { kind: 'unsubscribe', purpose: 'unsubscribe', secret });
  expect(() => read(token, { purpose: 'unsubscribe' })).toThrow(withCode('TOKEN_INVALID'));
});

test('bad options are named', () => {
  expect(() => create({ secret: 'short' })).toThrow(/secret: must be a string of at least 32/);
  expect(() => create({ purpose: '' })).toThrow(/purpose: must say/);
  expect(() => create({ expiresIn: 5 })).toThrow(/did you mean "expiresInMs"/);
  expect(() => read(create(), { secrets: ['short'] })).toThrow(withCode('INVALID_OPTIONS'));
});

test('a token of version 1 still opens', () => {
  const fixture = JSON.parse(readFileSync(new URL('fixtures/confirmation-v1.json', import.meta.url), 'utf8'));
  vi.setSystemTime(fixture.madeAt);
  expect(read(fixture.token, { secrets: [fixture.secret], purpose: fixture.purpose }).address).toBe(fixture.address);
});
