import { appendFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { interleave, runWorker, scratch, show, target } from '../harness.mjs';

const ENTRIES = Number(process.env.BENCH_ENTRIES ?? 1_000_000);

/** Written piece by piece, because on Linux a worker's peak memory starts at that of this process. */
function writeList() {
  const file = path.join(scratch, 'suppressed.csv');
  writeFileSync(file, 'address,list,reason,time,action (v1)\r\n');
  const lineOf = (i) =>
    `"reader${i}@example${i % 1000}.net",${i % 2 ? 'news.example.com' : ''},unsubscribed,2026-03-02T09:00:00.000Z,add\r\n`;
  for (let from = 0; from < ENTRIES; from += 1000) {
    appendFileSync(file, Array.from({ length: 1000 }, (_, i) => lineOf(from + i)).join(''));
  }
  return file;
}

export default async function suppression() {
  const results = await interleave(['postwire'], () =>
    runWorker('suppression', { file: writeList(), entries: ENTRIES }),
  );
  show(`A suppression list of ${ENTRIES.toLocaleString('en-US')} entries`, results);
  target('seconds to open', results.postwire.openMs / 1000, { under: 5 });
  target('peak MB', results.postwire.peakMb, { under: 250 });
}
