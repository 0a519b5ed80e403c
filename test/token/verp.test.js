import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { Address } from '../../src/address/address.js';
import { isVerpOf, readVerp, renderWithVerp } from '../../src/token/verp.js';

const fixture = JSON.parse(readFileSync(new URL('fixtures/verp-v1.json', import.meta.url), 'utf8'));
const { secret } = fixture;
const returnPathOf = (key, before = 'bounces+', after = '') =>
  renderWithVerp(key, secret, (verp) => `${before}${verp}${after}@example.com`);

describe('verp', () => {
  it.each(fixture.readers)('writes and reads version 1 for $key', ({ key, returnPath, isNamed }) => {
    expect(returnPathOf(key)).toBe(returnPath);
    for (const path of [returnPath, returnPath.toUpperCase()]) {
      expect(readVerp(path).key).toBe(isNamed ? key : undefined);
      expect(isVerpOf(readVerp(path), key, ['another secret', secret])).toBe(true);
    }
  });

  it('gives a valid return path for an address of any length and script', () => {
    for (const letter of ['a', '+', '=', 'é', '用', '😀']) {
      for (let count = 1; count * Buffer.byteLength(letter) <= 64; count++) {
        const { key } = Address.parse(`${letter.repeat(count)}@de.example`);
        const returnPath = returnPathOf(key);
        expect(Address.isValid(returnPath), returnPath).toBe(true);
        expect(readVerp(returnPath).key ?? key).toBe(key);
        expect(isVerpOf(readVerp(returnPath), key, [secret])).toBe(true);
      }
    }
  });

  it('is found whatever stands around it', () => {
    for (const [before, after] of [
      ['', ''],
      ['srv1-', '-news'],
      ['prvs=0123abcdef=b+', 'x'],
    ]) {
      expect(readVerp(returnPathOf('ann@example.net', before, after)).key).toBe('ann@example.net');
    }
    expect(readVerp('bounces+ann=example.net@example.com')).toBeUndefined();
  });

  it('does not hold for another reader or another secret', () => {
    const forged = readVerp(returnPathOf('ann@example.net').replace('ann', 'bob'));
    expect(isVerpOf(forged, forged.key, [secret])).toBe(false);
    expect(isVerpOf(readVerp(returnPathOf('ann@example.net')), 'ann@example.net', ['another secret'])).toBe(false);
  });
});
