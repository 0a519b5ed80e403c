import { mkdtempSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Mailer } from 'postwire';
import { MailQueue, QueueWorker } from 'postwire/queue';

async function main() {
  const url = `sqlite:${mkdtempSync('outbox-')}/outbox.db`;
  const queue = new MailQueue(url);
  const { key } = await queue.enqueue({
    from: 'shop@example.com',
    to: 'ann@example.net',
    subject: 'Queued',
    text: 'Hi',
  });

  const mailer = new Mailer(JSON.parse(process.env.CHECK).options);
  const worker = await QueueWorker.start(mailer, url);
  for (let looks = 0; looks < 200 && (await queue.outcomeOf(key)).status !== 'sent'; looks++) await sleep(50);
  await worker.close();
  await queue.close();
  await mailer.disconnect();
}

void main();
