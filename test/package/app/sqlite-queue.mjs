import { mkdtempSync } from 'node:fs';
import { Mailer } from 'postwire';
import { MailQueue, QueueWorker } from 'postwire/queue';

async function main() {
  const url = `sqlite:${mkdtempSync('outbox-')}/outbox.db`;
  const queue = new MailQueue(url);
  await queue.enqueue({ from: 'shop@example.com', to: 'ann@example.net', subject: 'Queued', text: 'Hi' });

  const mailer = new Mailer(JSON.parse(process.env.CHECK).options);
  const sent = new Promise((resolve) => mailer.once('sent', resolve));
  const worker = await QueueWorker.start(mailer, url);
  await sent;
  await worker.close();
  await queue.close();
  await mailer.disconnect();
}

void main();
