// The queue on SQLite, beside Redis with `appendfsync always`. Needs redis-server. BENCH_READERS shortens the long list.
import { mkdtempSync, rmSync, statSync } from 'node:fs';
import path from 'node:path';
import { startRedis } from '../../test/interop/servers/redis.js';
import { interleave, runWorker, scratch, show, startSink, target } from '../harness.mjs';

const MANY = Number(process.env.BENCH_READERS ?? 1_000_000);
const FEW = 1000;
/** Two runs of the same work differ by about this much. */
const NOISE = 1.1;

const newFile = () => path.join(mkdtempSync(path.join(scratch, 'outbox-')), 'outbox.db');
const run = (url, task) => runWorker('outbox', { url, ...task });

/** Runs the steps on a new store, and resolves to the figures of the last. */
async function runOn(store, steps) {
  const [redis, file] = [store === 'Redis' ? await startRedis() : undefined, newFile()];
  try {
    let figures;
    for (const step of steps) figures = await run(redis?.url ?? `sqlite:${file}`, step);
    return figures;
  } finally {
    await redis?.stop();
    rmSync(path.dirname(file), { recursive: true });
  }
}

async function compare(title, ...steps) {
  const results = await interleave(['SQLite', 'Redis'], (store) => runOn(store, steps));
  show(`${title} (cpuUs leaves out Redis's own)`, results);
  target('times as fast as Redis', results.SQLite.perSecond / results.Redis.perSecond, { atLeast: 1 });
}

async function longList(send) {
  const file = newFile();
  const filling = await run(`sqlite:${file}`, { step: 'list', count: MANY });
  show(`Enqueueing ${MANY} readers, once`, { SQLite: { ...filling, bytesEach: statSync(file).size / MANY } });
  const timed = { ...send, atOnce: 8, count: FEW };
  const results = await interleave([`${FEW}`, `${MANY}`], (count) =>
    count === `${FEW}` ? runOn('SQLite', [{ step: 'list', count: FEW }, timed]) : run(`sqlite:${file}`, timed),
  );
  show(`Sending ${FEW} messages from SQLite, by the number of readers who are queued`, results);
  target('CPU for a message, long list against short', results[MANY].cpuUs / results[FEW].cpuUs, { under: NOISE });
}

export default async function outbox() {
  const sink = await startSink();
  const send = { step: 'send', mailer: sink.options };
  const [emails, list] = [
    { step: 'emails', count: 2000 },
    { step: 'list', count: 3000 },
  ];
  await compare('Enqueueing 6 KB emails, one after another', emails);
  await compare('Enqueueing 6 KB emails, 50 at a time', { ...emails, atOnce: 50 });
  await compare('Enqueueing a list', { ...list, count: 20_000 });
  await compare('Sending emails on 1 connection', { ...emails, atOnce: 50 }, { ...send, count: emails.count });
  await compare('Sending a newsletter on 1 connection', list, { ...send, count: list.count });
  await compare('Sending a newsletter on 8 connections', list, { ...send, count: list.count, atOnce: 8 });
  await longList(send);
  await sink.close();
}
