import { expect, onTestFinished, test } from 'vitest';
import { Mailer } from '../../src/index.js';
import { makeNewsletter, readers } from '../newsletter/newsletter-kit.js';
import { startExim } from './servers/exim.js';
import { startPostfix } from './servers/postfix.js';

const [COUNT, CONNECTIONS] = [150, 3];

test('a newsletter that loses Postfix halfway ends on Exim, and nobody gets it twice', async () => {
  const [postfix, exim] = await Promise.all([startPostfix(), startExim()]);
  onTestFinished(() => Promise.all([postfix.stop(), exim.stop()]));
  const servers = [postfix, exim].map(({ name, options }) => ({ name, ...options }));
  const mailer = new Mailer({ servers, pool: { maxConnections: CONNECTIONS }, retry: { attempts: 1 } });
  onTestFinished(() => mailer.disconnect());
  const acceptedBy = { Postfix: [], Exim: [] };
  mailer.on('sent', ({ receipt }) => {
    if (acceptedBy[receipt.server].push(...receipt.accepted) === 50 && receipt.server === 'Postfix')
      void postfix.stop();
  });
  const inDoubt = [];
  mailer.on('failed', ({ error }) => inDoubt.push(...error.inDoubt));

  const summary = await makeNewsletter().send(mailer, readers(COUNT), { journal: false });
  expect(summary).toMatchObject({ sent: COUNT - inDoubt.length, inDoubt: inDoubt.length });
  expect(inDoubt.length).toBeLessThanOrEqual(CONNECTIONS);
  expect(acceptedBy.Exim.length).toBeGreaterThan(0);
  // Postfix's mailboxes go with it, so its share is what it answered for, and what it may have taken without an answer.
  const atExim = (await exim.delivered(acceptedBy.Exim.length)).map(({ to }) => to);
  const everybody = readers(COUNT).map(({ email }) => email);
  const byName = (a, b) => a.localeCompare(b);
  expect([...acceptedBy.Postfix, ...inDoubt, ...atExim].sort(byName)).toEqual(everybody.sort(byName));
  expect(mailer.stats.servers).toMatchObject([{ healthy: false }, { healthy: true }]);
});
