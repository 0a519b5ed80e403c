import { rmSync } from 'node:fs';
import { interleave, ROUNDS, runWorker, show, startSink, target } from '../harness.mjs';
import { dkimKey, newJournal, writeList } from '../lists.mjs';

/** The time includes opening the journal, and encoding the template anew after the warm-up. */
const [SHORT_RUN, LONG_RUN] = [5000, 20_000];
const WARM_UP = 200;
/** `BENCH_ROWS=100000` gives a quick look. */
const LONG_LIST = Number(process.env.BENCH_ROWS ?? 1_000_000);

/** The sink gets no early envelope by default, so `eager` shows what Postfix, Exim and Sendmail get. The targets are for the default. */
const CONTENDERS = {
  postwire: { client: 'postwire' },
  eager: { client: 'postwire', pipelining: 'eager' },
  nodemailer: { client: 'nodemailer' },
};

async function compare(sink, title, { count, privateKey, atLeast, rounds }) {
  const results = await interleave(
    Object.keys(CONTENDERS),
    async (name) => {
      const { client, pipelining } = CONTENDERS[name];
      const task = {
        client,
        server: { ...sink.options, pipelining },
        list: writeList(count),
        journal: newJournal(),
        bytes: 40_000,
        privateKey,
      };
      const { totalMs, peakMb } = await runWorker('newsletter', { ...task, warmUp: WARM_UP });
      await sink.expect({ messages: WARM_UP + count, connections: 1 });
      return { ms: totalMs / count, peakMb };
    },
    rounds,
  );
  show(`${title}, ${count} readers`, results);
  target('times as fast as nodemailer with html-to-text', results.nodemailer.ms / results.postwire.ms, { atLeast });
}

async function longList(sink) {
  const task = {
    client: 'postwire',
    server: sink.options,
    list: writeList(LONG_LIST),
    journal: newJournal(),
    bytes: 600,
  };
  const sending = await runWorker('newsletter', task);
  await sink.expect({ messages: LONG_LIST, connections: 1 });
  const resuming = await runWorker('newsletter', task);
  await sink.expect({ messages: 0 });
  rmSync(task.journal);
  show(`A short newsletter to ${LONG_LIST.toLocaleString('en-US')} rows, and the same run again`, {
    sending,
    resuming,
  });
  if (LONG_LIST >= 1_000_000) target('peak memory in MB', Math.max(sending.peakMb, resuming.peakMb), { under: 400 });
}

export default async function newsletter() {
  const sink = await startSink();
  const title = 'A 40 KB newsletter from a CSV file, with automatic text and the journal';
  // V8 is still compiling for much of the short run.
  await compare(sink, title, { count: LONG_RUN, atLeast: 10, rounds: Math.min(ROUNDS, 3) });
  await compare(sink, title, { count: SHORT_RUN, atLeast: 10 });
  await compare(sink, 'The same with RSA-2048 DKIM', { count: SHORT_RUN, privateKey: dkimKey(), atLeast: 7 });
  await longList(sink);
  await sink.close();
}
