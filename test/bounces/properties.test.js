import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Address } from '../../src/address/address.js';
import { readReport } from '../../src/bounces/index.js';
import { splitMessages } from '../../src/cli/commands/bounces/mbox.js';
import { MailError } from '../../src/errors/mail-error.js';
import { complaint, dsn, mail, mbox, UNKNOWN_USER } from './samples.js';

const SAMPLES = [...Object.values(UNKNOWN_USER), dsn({ diagnostic: '550 5.1.1 User unknown' }), complaint()];
const PIECES = [
  '\n',
  '\r',
  '\0',
  ' ',
  '@',
  '<',
  '"',
  'a',
  'a.',
  '550 ',
  '\\x{fffff}',
  '--part\n',
  'é',
  ' \n',
  'a@b ',
  '<div>',
];

const damage = fc.record({
  at: fc.nat(),
  drop: fc.oneof(fc.nat(3), fc.nat(2000)),
  insert: fc.oneof(
    fc.uint8Array({ maxLength: 8 }),
    fc.tuple(fc.constantFrom(...PIECES), fc.nat(300)).map(([piece, count]) => Buffer.from(piece.repeat(count))),
  ),
});

it('gives a sound report or a MailError for any damaged report', async () => {
  const property = fc.asyncProperty(
    fc.constantFrom(...SAMPLES),
    fc.array(damage, { maxLength: 4 }),
    async (eml, all) => {
      let bytes = Buffer.from(eml);
      for (const { at, drop, insert } of all) {
        const start = at % (bytes.length + 1);
        bytes = Buffer.concat([bytes.subarray(0, start), insert, bytes.subarray(start + drop)]);
      }
      const report = await readReport(bytes).catch((error) => {
        expect(error).toBeInstanceOf(MailError);
      });
      for (const { address, suppress } of report?.recipients ?? []) {
        expect(Address.isValid(address), address).toBe(true);
        if (suppress) expect(['bounce', 'complaint']).toContain(report.kind);
      }
    },
  );
  await fc.assert(property, { seed: 3464, numRuns: 1500 });
});

it.each(PIECES)('finishes a report that repeats %j a hundred thousand times', async (piece) => {
  const run = piece.repeat(100_000);
  for (const eml of [
    mail({ body: `Delivery failed.\n${run}.` }),
    mail({ headers: 'Content-Type: text/html', body: `Delivery failed.\n${run}` }),
    dsn({ diagnostic: `550 ${run}` }),
  ])
    expect((await readReport(eml).catch((error) => ({ kind: error.code }))).kind).toMatch(/^(bounce|LIMIT_EXCEEDED)$/);
});

it('splits an mbox into the same messages wherever its chunks end', async () => {
  const messages = [...SAMPLES, 'Subject: Hi\n\nFrom here on, all is well.\n\nFrom me\nto you\n'];
  const bytes = Buffer.from(mbox(messages));
  const property = fc.asyncProperty(fc.integer({ min: 1, max: 3000 }), async (size) => {
    const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, n) =>
      bytes.subarray(n * size, (n + 1) * size),
    );
    const found = [];
    for await (const message of splitMessages(chunks)) found.push(String(message));
    expect(found).toEqual(messages.map((message) => `${message}\n`));
  });
  await fc.assert(property, { seed: 4155, numRuns: 40 });
});
