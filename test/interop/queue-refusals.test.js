import fc from 'fast-check';
import { expect, test } from 'vitest';
import { refusalOfEverybody, refusing, scatteredRefusals } from '../support/refusals.js';
import { until } from '../support/strict-server.js';
import { newsletter, readers, setUp } from './queue-kit.js';

const QUICK = { retry: { attempts: 2, delayMs: 10, maxDelayMs: 10 } };

test('refusals of scattered readers keep nobody else from their mail, and are not retried for ever', async () => {
  let script;
  const { server, queue, startWorker, finished } = await setUp({ script: (step) => script(step) });
  const property = fc.asyncProperty(scatteredRefusals(20), fc.uuid(), async (refusals, id) => {
    script = refusing(refusals);
    server.messages.length = 0;
    await queue.enqueueNewsletter(newsletter({ id }), readers(30));
    const worker = await startWorker(QUICK);
    expect(await finished(id)).toMatchObject({ sent: 30 - refusals.length, failed: refusals.length });
    expect(new Set(server.messages.map(({ to }) => to[0])).size).toBe(server.messages.length);
    await worker.close();
  });
  await fc.assert(property, { seed: 12, numRuns: 25, endOnFailure: true });
});

test('when everybody is refused the worker pauses, and later reaches them all', async () => {
  let script;
  const { server, queue, errors, startWorker, finished } = await setUp({ script: (step) => script(step) });
  const property = fc.asyncProperty(refusalOfEverybody, fc.uuid(), async ({ verb, replies }, id) => {
    script = (step) => (step.verb === verb ? replies[step.nth % replies.length] : undefined);
    server.messages.length = errors.length = 0;
    await queue.enqueueNewsletter(newsletter({ id }), readers(130));
    const worker = await startWorker({ retry: { ...QUICK.retry, attempts: 1 } });
    await until(() => errors.length > 0);
    expect((await queue.progress(id)).pending).toBe(130);
    script = () => {};
    expect(await finished(id)).toMatchObject({ sent: 130 });
    expect(server.messages).toHaveLength(130);
    await worker.close();
  });
  await fc.assert(property, { seed: 12, numRuns: 15, endOnFailure: true });
});
