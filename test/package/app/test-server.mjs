// Uses an optional peer, and prints what came of it.
import { MailError, Mailer } from 'postwire';
import { TestServer } from 'postwire/testing';

async function main() {
  const server = await TestServer.start();
  const mailer = new Mailer(server.options);
  await mailer.send({ from: 'shop@example.com', to: 'ann@example.net', subject: 'Caught', text: 'Hi' });
  console.log((await server.next()).email.subject);
  await mailer.disconnect();
  await server.close();
}

main().catch((error) => console.log(error instanceof MailError ? `MailError: ${error.message}` : error));
