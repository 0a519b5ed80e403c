import { writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { isRereadable, readRecipients, withOneVersion } from '../../src/recipient-list/read-recipients.js';
import { scratchFile } from './scratch-file.js';

const listOf = (count, word) =>
  `email,note\n${Array.from({ length: count }, (_, i) => `r${i}@example.net,${word.repeat(300)}\n`).join('')}`;

/** The different notes of one pass, during which `meanwhile` happens. */
async function notesOf(rows, meanwhile = () => {}) {
  const notes = new Set();
  for await (const { note } of rows) {
    if (notes.size === 0) meanwhile();
    notes.add(note.slice(0, 3) + note.slice(-3));
  }
  return [...notes];
}

test.each([500, 6000])(
  'a pass over %i rows keeps to the file as it was, and the next sees the new one',
  async (count) => {
    const path = scratchFile('list.csv', listOf(count, 'old'));
    const rows = readRecipients(path);
    expect(await notesOf(rows, () => writeFileSync(path, listOf(count, 'new')))).toEqual(['oldold']);
    expect(await notesOf(rows)).toEqual(['newnew']);
  },
);

test('without room for a copy, a large file is read in place, and a change ends the pass', async () => {
  const path = scratchFile('list.csv', listOf(6000, 'old'));
  for (const name of ['TMPDIR', 'TEMP']) vi.stubEnv(name, `${path}.missing`);
  onTestFinished(() => vi.unstubAllEnvs());
  expect(await notesOf(readRecipients(path))).toEqual(['oldold']);
  const save = () => writeFileSync(path, listOf(6001, 'new'));
  await expect(notesOf(readRecipients(path), save)).rejects.toThrow('changed while it was being read');
});

test('what has changed since its check is not sent, until it is checked again', async () => {
  const path = scratchFile('list.csv', listOf(1, 'old'));
  const rows = readRecipients(path);
  expect([isRereadable(rows), isRereadable([])]).toEqual([true, false]);
  await withOneVersion(rows, 'check', notesOf);
  writeFileSync(path, listOf(1, 'old'));
  const twoPasses = async (held) => [
    await notesOf(held, () => writeFileSync(path, listOf(1, 'new'))),
    await notesOf(held),
  ];
  expect(await withOneVersion(rows, 'send', twoPasses)).toEqual([['oldold'], ['oldold']]);
  await expect(withOneVersion(rows, 'send', notesOf)).rejects.toThrow('has changed since it was checked');
  await withOneVersion(rows, 'check', notesOf);
  expect(await withOneVersion(rows, 'send', notesOf)).toEqual(['newnew']);
});
