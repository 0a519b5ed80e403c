import fc from 'fast-check';
import { expect, test } from 'vitest';
import { share } from '../../src/wire/content.js';
import { BodyHash } from '../../src/dkim/sign.js';
import { DotStuffer } from '../../src/smtp/upload.js';

function hashAndStuff(segments) {
  const [hash, stuffer] = [new BodyHash(), new DotStuffer()];
  for (const segment of segments) hash.update(segment);
  return [hash.digest(), segments.map((segment) => stuffer.stuff(segment)).join('')];
}

test('shared segments are hashed and stuffed as any others, whatever stands before them', () => {
  const text = fc.string({ unit: fc.constantFrom('a', '.', ' ', '\t', '\r\n'), maxLength: 8 });
  const property = fc.property(
    fc.array(text, { minLength: 1 }),
    fc.array(fc.nat(), { size: 'medium' }),
    (texts, picks) => {
      const shared = texts.map((each) => share(Buffer.from(each)));
      const segments = picks.map((pick) => shared[pick % shared.length]);
      expect(hashAndStuff(segments)).toEqual(hashAndStuff([Buffer.concat(segments)]));
    },
  );
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test.each(['one\r\n.two\r\n', '. Two\r\n'])('the shared segment %j is not copied for each message', (text) => {
  const segment = share(Buffer.from(text));
  expect(new DotStuffer().stuff(segment)).toBe(new DotStuffer().stuff(segment));
});
