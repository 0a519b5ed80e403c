// Does one step of the outbox suite, and reports its speed and the longest stall of the event loop.
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { Mailer } from 'postwire';
import { Newsletter } from 'postwire/newsletter';
import { MailQueue, QueueWorker } from 'postwire/queue';
import { readTask, report } from '../task.mjs';
import { recipient, template } from '../workloads.mjs';

const WARM_UP = 1000;
const { step, url, count, atOnce = 1, mailer: mailerOptions } = readTask();
const [from, html] = ['Shop <news@example.com>', template(6000)];
const newsletter = new Newsletter({ id: 'timed', from, subject: 'News for {{ name }}', html, unsubscribe: false });

/** Real lists are not sorted by address, so these are not either. */
function* rows(length) {
  for (let i = 0; i < length; i++) yield recipient((i * 611_953) % 10_000_019);
}

async function enqueueEmails(queue, length) {
  const list = rows(length);
  const enqueueInTurn = async () => {
    for (const { email } of list) await queue.enqueue({ from, to: email, subject: 'Receipt', html, text: 'Thanks!' });
  };
  await Promise.all(Array.from({ length: atOnce }, enqueueInTurn));
}

const enqueueList = (queue, length) => queue.enqueueNewsletter(newsletter, rows(length));

/** Resolves to the worker once it has sent `length` messages. */
async function send(mailer, name, length) {
  let onOutcome;
  const done = new Promise((resolve) => (onOutcome = ({ status }) => status === 'sent' && --length === 0 && resolve()));
  const worker = await QueueWorker.start(mailer, url, { name, onOutcome });
  await done;
  return worker;
}

async function measure(work) {
  const stalls = monitorEventLoopDelay({ resolution: 1 });
  stalls.enable();
  await sleep(5);
  const [start, cpuBefore] = [performance.now(), process.cpuUsage()];
  const result = await work();
  const [ms, { user, system }] = [performance.now() - start, process.cpuUsage(cpuBefore)];
  report({ perSecond: (1000 * count) / ms, cpuUs: (user + system) / count, stallMs: stalls.max / 1e6 });
  return result;
}

const name = `warm-up-${process.pid}`;
const [warmUp, queue] = [new MailQueue(url, { name }), new MailQueue(url)];
if (step === 'send') {
  const mailer = new Mailer({ ...mailerOptions, pipelining: 'eager', pool: { maxConnections: atOnce } });
  await enqueueList(warmUp, WARM_UP);
  await (await send(mailer, name, WARM_UP)).close();
  await (await measure(() => send(mailer, 'mail', count))).close();
  await mailer.disconnect();
} else {
  const enqueue = step === 'emails' ? enqueueEmails : enqueueList;
  await enqueue(warmUp, WARM_UP);
  await measure(() => enqueue(queue, count));
}
await Promise.all([warmUp.close(), queue.close()]);
