import { interleave, randomFile, runWorker, show, startSink, target } from '../harness.mjs';

const ALL = ['postwire', 'nodemailer', 'emailjs', 'floor'];

async function race(title, task, { flags = [], names = ALL, slowCount = task.count, times } = {}) {
  const sink = await startSink(...flags);
  const results = await interleave(names, async (client) => {
    // emailjs takes tens of milliseconds a message, so it gets fewer.
    const counts = client === 'emailjs' ? { count: slowCount, warmUp: Math.min(task.warmUp, 5) } : task;
    const figures = await runWorker('send', { ...task, ...counts, client, server: sink.options });
    await sink.expect({ messages: counts.count + counts.warmUp, connections: 1 });
    return figures;
  });
  await sink.close();
  show(title, results);
  if (times) target('times as fast as nodemailer', results.nodemailer.ms / results.postwire.ms, { atLeast: times });
  return results.postwire;
}

export default async function send() {
  await race(
    '6 KB HTML and a given text, one after another',
    { count: 2000, warmUp: 200 },
    { slowCount: 30, times: 2.5 },
  );
  await race(
    'The same with automatic text',
    { count: 2000, warmUp: 200, needsText: true },
    { slowCount: 30, times: 2.2 },
  );
  await race(
    'Queued, 20 ms to the server, without the early envelope',
    { count: 100, warmUp: 5, isQueued: true },
    { flags: ['--rtt', '20'], names: ['postwire', 'nodemailer'] },
  );
  await race(
    "The same with the early envelope (pipelining: 'eager')",
    { count: 100, warmUp: 5, isQueued: true, pipelining: 'eager' },
    { flags: ['--rtt', '20'], slowCount: 15, times: 2 },
  );

  const large = await race(
    'A 25 MB file attached',
    { count: 4, warmUp: 1, file: randomFile(25) },
    { slowCount: 1, times: 2.5 },
  );
  target('peak MB', large.peakMb, { under: 120 });
  const huge = await race(
    'A 100 MB file attached',
    { count: 2, warmUp: 0, file: randomFile(100) },
    { names: ['postwire', 'nodemailer'] },
  );
  target('peak MB', huge.peakMb, { under: 120 });
}
