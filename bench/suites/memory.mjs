import { interleave, runWorker, show, startSink, target } from '../harness.mjs';

export default async function memory() {
  const sink = await startSink();
  const postwire = await runWorker('send-many', { server: sink.options, count: 100_000, early: 10_000 }, [
    '--expose-gc',
  ]);
  await sink.expect({ messages: 100_000, connections: 1 });
  const { postwire: backlog } = await interleave(['postwire'], () =>
    runWorker('backlog', { server: sink.options, count: 100_000 }),
  );
  await sink.close();
  show('100,000 calls of send() pending at once, and then aborted', { postwire: backlog });
  target('peak MB', backlog.peakMb, { under: 300 });
  target('ms to abort', backlog.abortMs, { under: 1000 });
  show('100,000 messages through sendMany, after 10,000 and at the end', { postwire });
  target('growth of live memory in MB', postwire.endLiveMb - postwire.earlyLiveMb, { under: 2 });
}
