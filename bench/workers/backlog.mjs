// Makes `count` calls of send() that are all pending at once, lets the first few go, and aborts the rest.
import { Mailer } from 'postwire';
import { readTask, report } from '../task.mjs';
import { messageMaker } from '../workloads.mjs';

const { server, count } = readTask();
// The bodies are shared, so that the figure is of what the Mailer holds and not of the caller's strings.
const message = messageMaker({})(0);
const mailer = new Mailer(server);
const aborter = new AbortController();
const start = performance.now();
const sends = Array.from({ length: count }, (_, index) =>
  mailer.send({ ...message, to: `reader${index}@example.net` }, { signal: aborter.signal }).then(
    () => 'sent',
    (error) => error.code,
  ),
);
const queueMs = performance.now() - start;
await sends[100];
const pendingMb = process.memoryUsage.rss() / 2 ** 20;
const abortedAt = performance.now();
aborter.abort();
const results = await Promise.all(sends);
const abortMs = performance.now() - abortedAt;
await mailer.disconnect();
if (results.at(-1) !== 'ABORTED') throw new Error(`The last send ended as ${results.at(-1)}.`);
report({ queueMs, pendingMb, abortMs });
