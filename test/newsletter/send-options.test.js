import { expect, onTestFinished, test } from 'vitest';
import { SuppressionList } from '../../src/newsletter/index.js';
import { scratchFile } from '../recipient-list/scratch-file.js';
import { makeNewsletter, NONE, readers, recipientsAt, SIGNED, startMail } from './newsletter-kit.js';

test('a consent column suppresses its reader unless consent is false', async () => {
  const { server, mailer } = await startMail();
  const rows = [{ email: 'ann@example.net' }, { email: 'bob@example.net', unsubscribed: true }];
  const outcomes = [];
  await makeNewsletter(SIGNED).send(mailer, rows, { journal: false, onOutcome: (outcome) => outcomes.push(outcome) });
  expect(outcomes).toContainEqual({ row: rows[1], status: 'suppressed', column: 'unsubscribed' });
  expect(recipientsAt(server)).toEqual(['ann@example.net']);
  expect(await makeNewsletter(SIGNED).send(mailer, rows, { journal: false, consent: false })).toEqual({
    ...NONE,
    sent: 2,
  });
});

test('limit sends exactly so many over several connections, and the next call goes on', async () => {
  const { server, mailer } = await startMail({ pool: { maxConnections: 3 } });
  const options = { journal: scratchFile('journal'), limit: 7 };
  expect(await makeNewsletter().send(mailer, readers(20), options)).toEqual({ ...NONE, sent: 7 });
  expect(await makeNewsletter().send(mailer, readers(20), options)).toEqual({ ...NONE, sent: 7, alreadySent: 7 });
  expect(recipientsAt(server).sort()).toEqual(
    readers(14)
      .map(({ email }) => email)
      .sort(),
  );
});

test('a Mailer does not count its own messages again when it reads them in the journal', async () => {
  const { server, mailer } = await startMail({ rateLimit: { messages: 4, perMs: 3_600_000 } });
  const options = { journal: scratchFile('journal'), limit: 2 };
  for (let round = 0; round < 2; round++) await makeNewsletter().send(mailer, readers(4), options);
  expect(server.messages).toHaveLength(4);
});

test("a suppression list is asked about the newsletter's list, also for what is added during the run", async () => {
  const { server, mailer } = await startMail();
  const suppress = await SuppressionList.open(scratchFile('suppressed.csv'));
  onTestFinished(() => suppress.close());
  await suppress.add('r1@example.net', { reason: 'unsubscribed', listId: 'news.example.com' });
  await suppress.add('r2@example.net', { reason: 'unsubscribed', listId: 'other.example.com' });
  const onOutcome = () => suppress.add('r29@example.net', { reason: 'complaint' });
  const summary = await makeNewsletter(SIGNED).send(mailer, readers(30), { journal: false, suppress, onOutcome });
  expect(summary).toEqual({ ...NONE, sent: 28, suppressed: 2 });
  expect(recipientsAt(server)).toContain('r2@example.net');
});

test('a reader who leaves while the message waits for the rate limit is not mailed, and the others are', async () => {
  const { server, mailer } = await startMail({ rateLimit: { messages: 1, perMs: 700 } });
  const rows = readers(3);
  const suppress = ({ key }) => key === rows[1].email && server.messages.length > 0;
  const options = { journal: scratchFile('journal'), suppress };
  expect(await makeNewsletter().send(mailer, rows, options)).toEqual({ ...NONE, sent: 2, suppressed: 1 });
  expect(recipientsAt(server)).toEqual([rows[0].email, rows[2].email]);
  expect(await makeNewsletter().send(mailer, rows, options)).toEqual({ ...NONE, alreadySent: 2, suppressed: 1 });
});
