import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Address, wireFormOf } from '../../src/address/address.js';
import { anyLine, thrownBy } from '../support/messages.js';

const label = (length) => 'd'.repeat(length);
const longest = `${'a'.repeat(64)}@${label(63)}.${label(63)}.${label(61)}`;

describe('isValid', () => {
  test.each([
    "o'neil+x@example.com",
    '"a b"@example.com',
    '"a@b"@example.com',
    '""@example.com',
    'root@localhost',
    'jörg@example.com',
    '用户@例子.example',
    'a@[192.0.2.1]',
    'a@[IPv6:2001:db8::1]',
    longest,
  ])('accepts %s', (text) => expect(Address.isValid(text)).toBe(true));

  test.each([
    ' a@example.com',
    'a@example.com\n',
    'Ann <a@example.com>',
    'a(note)@example.com',
    `${longest}d`,
    5,
    null,
  ])('refuses %j, and trims nothing', (text) => expect(Address.isValid(text)).toBe(false));
});

describe('parse', () => {
  test.each([
    ['  ann@example.com\n', undefined, 'ann@example.com'],
    ['<ann@example.com>', undefined, 'ann@example.com'],
    ['Ann  J. Lee <ann@example.com>', 'Ann J. Lee', 'ann@example.com'],
    ['"Lee, \\"Ann\\"" <ann@example.com>', 'Lee, "Ann"', 'ann@example.com'],
    ['Jo [HR] <jo@example.com>', 'Jo [HR]', 'jo@example.com'],
    ['ann (a (nested) note) @ example.com', undefined, 'ann@example.com'],
    ['ann@example.com <ann@example.com>', undefined, 'ann@example.com'],
    ['"ann"@example.com', undefined, 'ann@example.com'],
    ['Ann <"a b"@example.com>', 'Ann', '"a b"@example.com'],
    [{ name: ' Help (EU) ', address: ' help@example.com ' }, 'Help (EU)', 'help@example.com'],
  ])('reads %j', (input, name, address) => expect(Address.parse(input)).toMatchObject({ name, address }));

  test.each([
    ['', 'it is empty'],
    ['ann', 'no @'],
    ['@example.com', 'nothing stands before'],
    ['ann@', 'domain is missing'],
    ['a@b@example.com', '(character 2): it has more than one @'],
    ['a..b@example.com', '(character 3): the part before the @ has two dots'],
    ['ann@example.com.', 'ends with a dot'],
    ['ann@-example.com', 'hyphen'],
    ['ann@exa_mple.com', '(character 8): a domain cannot hold "_"'],
    ['ann@bücher.example/x', 'cannot hold "/"'],
    ['ann\u200b@example.com', 'U+200B'],
    ['ann lee@example.com', 'a space'],
    [`${'é'.repeat(33)}@example.com`, '64 octets'],
    [`a@${label(64)}.example`, '63 octets'],
    ['a@[300.0.0.1]', 'address literal'],
    ['Ann <ann@example.com', 'never closed'],
    ['<ann@example.com> Ann', 'text follows'],
    ['boss@example.com <eve@example.net>', 'double quotes'],
    ['a@example.com, b@example.com', 'Address.parseList'],
    ['a@example.com\r\nRCPT TO:<b@example.com>', 'line break'],
    [{ name: 'Ann\nBcc: b@example.com', address: 'a@example.com' }, 'line break'],
    [{ email: 'a@example.com' }, 'use "address"'],
    [null, 'must be a string'],
  ])('says what is wrong with %j', (input, reason) => {
    expect(thrownBy(() => Address.parse(input))).toMatchObject({
      code: 'INVALID_ADDRESS',
      message: expect.stringContaining(reason),
    });
    expect(Address.tryParse(input)).toBeUndefined();
  });

  test('keeps the error short for a long input', () => {
    expect(thrownBy(() => Address.parse('('.repeat(100_000))).message.length).toBeLessThan(200);
  });

  test('throws nothing but INVALID_ADDRESS, whatever the text', () => {
    const text = fc.string({ unit: fc.constantFrom(...'ab@.<>"\\()[],;: é'.split('')), maxLength: 16 });
    fc.assert(
      fc.property(text, fc.constantFrom('parse', 'parseList'), (input, method) => {
        try {
          Address[method](input);
        } catch (error) {
          expect(error.code).toBe('INVALID_ADDRESS');
        }
      }),
      { seed: 1, numRuns: 2000 },
    );
  });
});

describe('parseList', () => {
  test('splits at commas and semicolons, and flattens groups', () => {
    const list = Address.parseList(
      '"Lee, Ann" <a@x.example>; b@x.example,, Team: c@x.example,\r\n D <d@x.example>; None:;',
    );
    expect(list.map(String)).toEqual(['"Lee, Ann" <a@x.example>', 'b@x.example', 'c@x.example', 'D <d@x.example>']);
    expect(Address.parseList(' ')).toEqual([]);
  });

  test('throws on one bad entry, and says where it is', () => {
    expect(() => Address.parseList('a@x.example, b@@x.example')).toThrow('character 15');
  });
});

describe('the value', () => {
  test('is frozen, and only the static methods make one', () => {
    expect(Object.isFrozen(Address.parse('a@example.com'))).toBe(true);
    expect(() => new Address('a@example.com')).toThrow('Address.parse');
  });

  test('of() quotes a local part only when it must', () => {
    expect(['ann', 'a b', '"a b"', 'a@b'].map((local) => Address.of(local, 'example.com').local)).toEqual([
      'ann',
      '"a b"',
      '"a b"',
      '"a@b"',
    ]);
    expect(() => Address.of('a', 'b@example.com')).toThrow('without an @');
  });

  test('keeps an international domain as written, and has A-labels in its key and on the wire', () => {
    const address = Address.parse('Jörg@Bücher.example');
    expect(address).toMatchObject({ domain: 'Bücher.example', key: 'jörg@xn--bcher-kva.example' });
    expect(wireFormOf(address)).toBe('Jörg@xn--bcher-kva.example');
  });

  test('compares without the name or the form of the domain', () => {
    const address = Address.parse('Ann <ann@bücher.example>');
    const others = ['ann@XN--BCHER-KVA.example', 'Ann@bücher.example', 'nonsense'];
    expect(others.map((other) => address.equals(other))).toEqual([true, false, false]);
    expect(['BÜCHER.example', 'example', ''].map((domain) => address.hasDomain(domain))).toEqual([true, false, false]);
  });

  test('parses back from its text, with any name and local part', () => {
    fc.assert(
      fc.property(anyLine, fc.string({ minLength: 1, maxLength: 20 }), (name, local) => {
        const address = Address.parse({ name, address: Address.of(local, 'example.com').address });
        expect(Address.parse(JSON.parse(JSON.stringify(address)))).toEqual(address);
        expect(Address.parseList(`${address.toString()}, ${address.toString()}`)).toEqual([address, address]);
      }),
      { seed: 2, numRuns: 500 },
    );
  });
});
