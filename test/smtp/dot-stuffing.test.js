import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DotStuffer } from '../../src/smtp/upload.js';

test('doubles each dot that starts a line, wherever the chunks are cut', () => {
  const chunk = fc.string({ unit: fc.constantFrom('.', '\r', '\n', 'a'), maxLength: 6 });
  const property = fc.property(fc.array(chunk), (chunks) => {
    const stuffer = new DotStuffer();
    const stuffed = chunks.map((text) => stuffer.stuff(Buffer.from(text))).join('');
    expect(stuffed).toBe(chunks.join('').replace(/(^|\n)\./g, '$1..'));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
