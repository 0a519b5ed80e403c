// A sign-up route whose welcome mail outlives the process. Kill it and start it again, and it sends what was waiting.
//   SMTP_URL=smtp://user:password@smtp.example.com node examples/outbox/server.js
//   curl -d email=ann@example.net http://127.0.0.1:3000/signup
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { Mailer } from 'postwire';
import { MailQueue, QueueWorker } from 'postwire/queue';

const { SMTP_URL, MAIL_FROM = 'shop@example.com', PORT = 3000 } = process.env;
const queue = new MailQueue('sqlite:outbox.db');
await QueueWorker.start(new Mailer(SMTP_URL), 'sqlite:outbox.db', { retry: { delayMs: 5000 } });

const server = createServer(async (request, response) => {
  if (request.method !== 'POST' || request.url !== '/signup') return response.writeHead(404).end();
  try {
    const to = { address: new URLSearchParams(await text(request)).get('email') ?? '' };
    const welcome = { from: MAIL_FROM, to, subject: 'Welcome', text: 'Thanks for signing up.' };
    await queue.enqueue(welcome, { key: `welcome ${to.address}` });
    response.writeHead(202).end('Welcome! A mail is on its way.\n');
  } catch (error) {
    console.error(error.message);
    response.writeHead(error.retryable ? 503 : 400).end('That did not work.\n');
  }
}).listen(PORT, '127.0.0.1', () => console.log(`Listening on http://127.0.0.1:${server.address().port}`));
