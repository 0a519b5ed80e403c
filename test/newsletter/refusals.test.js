import fc from 'fast-check';
import { expect, test } from 'vitest';
import { refusalOfEverybody, refusing, scatteredRefusals } from '../support/refusals.js';
import { startPair } from '../support/strict-server.js';
import { scratchFile } from '../recipient-list/scratch-file.js';
import { makeNewsletter, readers, stopOf } from './newsletter-kit.js';

const QUICK = { retry: { attempts: 2, delayMs: 0, maxDelayMs: 0 } };
const reached = (server) => server.messages.map(({ to }) => to[0]).sort();
const addresses = (rows) => rows.map(({ email }) => email).sort();

test('refusals of scattered readers keep nobody else from their mail', async () => {
  const property = fc.asyncProperty(scatteredRefusals(30), fc.constantFrom(1, 3), async (refusals, maxConnections) => {
    const { server, mailer } = await startPair({ script: refusing(refusals) }, { ...QUICK, pool: { maxConnections } });
    const journal = scratchFile('journal');
    const others = readers(30).filter((_, i) => !refusals.some(({ reader }) => reader === i));
    expect(await makeNewsletter().send(mailer, readers(30), { journal })).toMatchObject({ sent: others.length });
    expect(await makeNewsletter().send(mailer, readers(30), { journal })).toMatchObject({ alreadySent: others.length });
    expect(reached(server)).toEqual(addresses(others));
    await mailer.disconnect();
  });
  await fc.assert(property, { seed: 12, numRuns: 60 });
});

test('when everybody is refused the run stops early, and a later run reaches them all', async () => {
  const property = fc.asyncProperty(refusalOfEverybody, async ({ verb, replies }) => {
    let isBroken = true;
    const script = (step) => (isBroken && step.verb === verb ? replies[step.nth % replies.length] : undefined);
    const { server, mailer } = await startPair({ script }, { retry: { attempts: 1, delayMs: 0, maxDelayMs: 0 } });
    const journal = scratchFile('journal');
    const { summary } = await stopOf(makeNewsletter().send(mailer, readers(130), { journal }));
    expect(summary).toMatchObject({ sent: 0, failed: 0 });
    expect(summary.deferred).toBeLessThan(replies.some((reply) => /unknown|\.1\.1/.test(reply)) ? 106 : 26);
    isBroken = false;
    await makeNewsletter().send(mailer, readers(130), { journal });
    expect(reached(server)).toEqual(addresses(readers(130)));
    await mailer.disconnect();
  });
  await fc.assert(property, { seed: 12, numRuns: 30 });
});
