import { expect, test } from 'vitest';
import { KeyTable } from '../../src/recipient-list/key-table.js';

test('a table holds what a Map does, through growing and overwriting', () => {
  const [table, map] = [new KeyTable(), new Map()];
  const keyOf = (i) => `${i % 3 ? 'reader' : 'zoë語'}${i}@example.net`;
  for (let i = 0; i < 300_000; i++) {
    const key = keyOf((i * 7) % 200_003);
    table.set(key, i % 256);
    map.set(key, i % 256);
  }
  const keys = Array.from({ length: 250_000 }, (_, i) => keyOf(i));
  expect(keys.filter((key) => table.get(key) !== map.get(key))).toEqual([]);
  expect(table.size).toBe(map.size);
});
