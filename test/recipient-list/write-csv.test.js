import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatCsvLine } from '../../src/recipient-list/write-csv.js';

test('cells are quoted only when they must be, and numbers stay numbers', () => {
  expect(formatCsvLine(['a@example.net', 'Lee, "Ann"', -1, true, undefined, 'a\nb'])).toBe(
    'a@example.net,"Lee, ""Ann""",-1,true,,"a\nb"\r\n',
  );
});

test('no text starts a formula, whether the spreadsheet splits at commas or at semicolons', () => {
  const cell = fc.string({ unit: fc.constantFrom(...Array.from('a=+-@＝ \t\r\n,;"')) });
  fc.assert(
    fc.property(fc.array(cell, { minLength: 2 }), (cells) => {
      const line = formatCsvLine(cells);
      const [parsed] = parse(line, { record_delimiter: '\r\n' });
      expect(parsed.map((text) => text.replaceAll("'", ''))).toEqual(cells);
      for (const text of [...parsed, ...line.split(/[;\t\r\n]/)]) expect(text).not.toMatch(/^\s*[=+\-@＝]/);
    }),
    { seed: 1, numRuns: 300 },
  );
});
