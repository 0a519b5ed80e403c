// Runs `postwire bounces` in this process, so that its peak memory can be read, and checks its totals.
import assert from 'node:assert/strict';
import { readTask, report } from '../task.mjs';

const { file, list, messages, dead } = readTask();
const write = process.stdout.write.bind(process.stdout);
let last = '';
process.stdout.write = (text) => Boolean((last = text));
process.argv.splice(2, Infinity, 'bounces', file, '--json', '--suppression-list', list);
delete process.env.UNSUBSCRIBE_SECRET;

const start = performance.now();
process.once('exit', () => {
  const ms = performance.now() - start;
  const { summary } = JSON.parse(`{${last.slice(last.indexOf('"ok"'))}`);
  assert.deepEqual([summary.messages, summary.added, summary.unreadable], [messages, dead, 0]);
  process.stdout.write = write;
  report({ ms, perSecond: (messages * 1000) / ms });
});
await import('../../dist/cli/main.js');
