import { appendFileSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { parse } from 'csv-parse/sync';
import iconv from 'iconv-lite';
import { describe, expect, test } from 'vitest';
import { SuppressionList } from '../../src/suppression/suppression-list.js';
import { scratchFile } from '../recipient-list/scratch-file.js';

const V1 = readFileSync(new URL('fixtures/v1.csv', import.meta.url));
const NEWS = { listId: 'news.example.com' };
const reason = 'unsubscribed';

async function openNew(content) {
  const path = scratchFile('suppressed.csv', content);
  return { path, list: await SuppressionList.open(path) };
}

const rowsOf = (path) => parse(readFileSync(path), { bom: true, columns: true });

async function expectVersion1(list) {
  expect(await list.has('ann@example.net', NEWS)).toBe(true);
  expect(await list.has('ann@example.net')).toBe(false);
  expect(await list.has('anybody@example.org')).toBe(true);
  expect(await list.has('+1@example.net')).toBe(true);
  expect(await list.has('zoë@example.net')).toBe(true);
  expect(await list.has('back@example.net')).toBe(false);
  expect(await list.has('cut@example.co')).toBe(false);
  expect(await list.has('last@example.net')).toBe(true);
}

describe('entries', () => {
  test('hold for one list or for all, whatever the case, name or form of the domain', async () => {
    const { list, path } = await openNew();
    await list.add('Ann <Ann@Bücher.example>', { reason, listId: 'News <NEWS.example.com>' });
    await list.add({ address: 'bob@example.net' }, { reason: 'bounce' });
    expect(await list.has('ann@xn--bcher-kva.example', NEWS)).toBe(true);
    expect(await list.has('ann@bücher.example', { listId: 'offers.example.com' })).toBe(false);
    expect(await list.has('ann@bücher.example')).toBe(false);
    expect(await list.has('BOB@example.net', NEWS)).toBe(true);
    expect(rowsOf(path)).toMatchObject([
      { address: 'Ann@Bücher.example', list: 'news.example.com', reason, time: expect.stringMatching(/^\d{4}-.*Z$/) },
      { address: 'bob@example.net', list: '', reason: 'bounce' },
    ]);
  });

  test('for a domain cover its addresses and not its subdomains', async () => {
    const { list } = await openNew();
    await list.add('*@Example.org', { reason });
    await list.remove('ann@example.org');
    expect([await list.has('ann@example.org'), await list.has('ann@mail.example.org')]).toEqual([true, false]);
    await list.remove('*@example.org');
    expect(await list.has('ann@example.org')).toBe(false);
  });

  test('are removed for one list, or for all', async () => {
    const { list, path } = await openNew();
    for (const listId of ['a.example', 'b.example']) await list.add('ann@example.net', { reason, listId });
    await list.remove('ann@example.net', { listId: 'a.example' });
    expect(await list.has('ann@example.net', { listId: 'a.example' })).toBe(false);
    expect(await list.has('ann@example.net', { listId: 'b.example' })).toBe(true);
    await list.remove('ann@example.net');
    const again = await SuppressionList.open(pathToFileURL(path));
    expect(await again.has('ann@example.net', { listId: 'b.example' })).toBe(false);
  });

  test('are written once, and in the order of the calls', async () => {
    const { list, path } = await openNew();
    const add = () => list.add('ann@example.net', { reason });
    await Promise.all([add(), add(), list.remove('ann@example.net'), add(), list.remove('bob@example.net')]);
    await add();
    expect(rowsOf(path).map((row) => row['action (v1)'])).toEqual(['add', 'remove', 'add']);
  });

  test('are no formulas, and read back as they were', async () => {
    const { list, path } = await openNew();
    const addresses = [
      '=1+1@example.net',
      "'=2@example.net",
      "'a@example.net",
      '"a;=b, c"@example.net',
      '-@example.net',
    ];
    for (const address of addresses)
      await list.add(address, { reason: '=HYPERLINK("x")\r\n@b;=c', listId: '-a.example' });
    for (const cell of rowsOf(path).flatMap(Object.values)) expect(cell).not.toMatch(/(^|;)[=+\-@]|\n/);
    const again = await SuppressionList.open(path);
    for (const address of addresses) expect(await again.has(address, { listId: '-a.example' })).toBe(true);
    expect(await again.has('=2@example.net', { listId: '-a.example' })).toBe(false);
  });

  test('need a good address and a reason, and an open list', async () => {
    const { list } = await openNew();
    await expect(list.add('example.org', { reason })).rejects.toMatchObject({ code: 'INVALID_ADDRESS' });
    await expect(list.add('ann@example.net')).rejects.toThrow('reason: is required');
    await expect(list.add('ann@example.net', { reason, listId: '' })).rejects.toThrow('listId');
    await list.close();
    await expect(list.has('ann@example.net')).rejects.toMatchObject({ code: 'CLOSED' });
  });
});

describe('the file', () => {
  test('of version 1 opens', async () => expectVersion1((await openNew(V1)).list));

  const table = parse(V1, { bom: true }).map((row) => row.with(3, row[3].replace(/^\d.*/, '02.03.2026 09:00')));
  const save = (delimiter, end = '\r\n', rows = table) =>
    rows.map((row) => row.map((cell) => (cell.includes(delimiter) ? `"${cell}"` : cell)).join(delimiter)).join(end);
  test.each([
    ['semicolons and no last line end', save(';')],
    ['Windows-1252', iconv.encode(`${save(';')}\r\n`, 'windows-1252')],
    ['UTF-16 with tabs', iconv.encode(`${save('\t')}\r\n`, 'utf-16le', { addBOM: true })],
    ['UTF-16BE', iconv.encode(save(','), 'utf-16be', { addBOM: true })],
    ['CR line ends', save(',', '\r')],
    ['a sep= line and empty rows', `sep=;\r\n${save(';', '\r\n;;;;\r\n')}\r\n`],
    ['every cell in quotes', table.map((row) => `"${row.join('","')}"`).join('\n')],
    ['each line in one cell', save(',').replaceAll('"', '""').replace(/^.+$/gm, '"$&"')],
    [
      'moved and added columns',
      save(
        ',',
        '\n',
        table.map(([a, b, c, d, e]) => [d, 'note', c, a, b, e]),
      ),
    ],
    ['a line break in a cell', save(',').replace('unsubscribed', '"asked\nby bob@example.com, twice"')],
  ])('opens and takes entries after a spreadsheet saved it with %s', async (_, content) => {
    const { list, path } = await openNew(content);
    await expectVersion1(list);
    await list.add('josé@example.net', { reason: 'a; b, c' });
    const again = await SuppressionList.open(path);
    await expectVersion1(again);
    expect(await again.has('josé@example.net')).toBe(true);
  });

  test('cut at any byte keeps its whole entries, gains no others, and takes new ones', async () => {
    const { list, path } = await openNew();
    await list.add('ann@example.net', { reason });
    const firstEnd = readFileSync(path).length - 2;
    await list.add('zoë@example.com', { reason: 'a, "b"', ...NEWS });
    const whole = readFileSync(path);
    for (let length = 3; length < whole.length - 2; length++) {
      writeFileSync(path, whole.subarray(0, length));
      await (await SuppressionList.open(path)).add('new@example.net', { reason });
      const again = await SuppressionList.open(path);
      const asked = ['ann@example.net', 'new@example.net', 'zoë@example.com', 'zoë@example.co'];
      const found = await Promise.all(asked.map((address) => again.has(address, NEWS)));
      expect([length, ...found]).toEqual([length, length >= firstEnd, true, false, false]);
    }
  });

  test('is followed as others append to it, type into it, shorten it or replace it', async () => {
    const { list, path } = await openNew();
    await (await SuppressionList.open(path)).add('ann@example.net', { reason });
    expect(await list.has('ann@example.net')).toBe(true);
    appendFileSync(path, 'bob@example.co');
    expect(await list.has('bob@example.co')).toBe(true);
    appendFileSync(path, 'm\n');
    expect([await list.has('bob@example.co'), await list.has('bob@example.com')]).toEqual([false, true]);
    writeFileSync(path, readFileSync(path, 'utf8').replace('bob', 'rob'));
    expect([await list.has('bob@example.com'), await list.has('rob@example.com')]).toEqual([false, true]);
    writeFileSync(path, 'address;list;reason;time\n');
    expect(await list.has('ann@example.net')).toBe(false);
    writeFileSync(`${path}.new`, V1);
    renameSync(`${path}.new`, path);
    await expectVersion1(list);
  });

  test('stays in force while it is missing, and is made anew for an entry', async () => {
    const { list, path } = await openNew(V1);
    rmSync(path);
    expect(await list.has('last@example.net')).toBe(true);
    await list.add('last@example.net', { reason });
    expect(rowsOf(path)).toMatchObject([{ address: 'last@example.net' }]);
  });

  test.each([
    ['email,name\nann@example.net,Ann\n', 'not a suppression list'],
    ['Dear reader\n', 'not a suppression list'],
    ['address,list,reason,time,action (v2)\n', 'Upgrade postwire'],
    ['address,list,reason,time\nann@@example.net,,,\n', 'line 2 has "ann@@example.net"'],
    ['address,list,reason,time\nexample.org\n', '*@example.org'],
    ['address,list,reason,time\nann@example.net,bob@example.net\n', 'line 2 has "bob@example.net"'],
  ])('%j is refused and left as it is', async (content, message) => {
    const path = scratchFile('other.csv', content);
    await expect(SuppressionList.open(path)).rejects.toThrow(message);
    expect(readFileSync(path, 'utf8')).toBe(content);
  });

  test('needs its folder', async () => {
    await expect(SuppressionList.open(`${scratchFile('none')}/a.csv`)).rejects.toThrow('its folder does not exist');
  });
});
