// Opens a suppression list, asks it about readers of whom half are in it, and adds entries one by one.
import assert from 'node:assert/strict';
import { SuppressionList } from 'postwire/newsletter';
import { readTask, report } from '../task.mjs';

const [QUESTIONS, ADDITIONS] = [100_000, 200];
const { file, entries } = readTask();

async function msFor(count, work) {
  const start = performance.now();
  for (let i = 0; i < count; i++) await work(i);
  return (performance.now() - start) / count;
}

let list;
const openMs = await msFor(1, async () => (list = await SuppressionList.open(file)));
const hasMs = await msFor(QUESTIONS, async (i) => {
  const number = (i * 7919) % (2 * entries);
  const address = `reader${number}@example${number % 1000}.net`;
  assert.equal(await list.has(address, { listId: 'news.example.com' }), number < entries);
});
const addMs = await msFor(ADDITIONS, (i) => list.add(`new${i}@example.net`, { reason: 'complaint' }));
await list.close();
report({ openMs, hasMicros: hasMs * 1000, addMs });
