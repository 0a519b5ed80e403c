// The application that signup.js tests: a form that mails a link, and the page behind that link. It sends to SMTP_URL.
// examples/signup has a form that is fit for real use.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { Mailer } from 'postwire';

const { SMTP_URL = 'smtp://127.0.0.1:1025?security=none', PORT = 3000 } = process.env;
const mailer = new Mailer(SMTP_URL, { from: 'Example <hello@example.com>' });
const tokens = new Set();

async function pageFor(request) {
  const { pathname, searchParams } = new URL(request.url, origin());
  if (pathname === '/confirm') {
    return tokens.delete(searchParams.get('token')) ? '<h1>You are in</h1>' : '<h1>That link is not valid</h1>';
  }
  if (request.method !== 'POST') {
    return '<form method="post"><label>Email <input name="email"></label> <button>Sign up</button></form>';
  }
  const token = randomUUID();
  tokens.add(token);
  await mailer.send({
    to: new URLSearchParams(await text(request)).get('email'),
    subject: 'Confirm your address',
    html: `<p>Welcome! <a href="${origin()}/confirm?from=mail&amp;token=${token}">Confirm my address</a></p>`,
  });
  return '<h1>Check your mail</h1>';
}

const server = createServer(async (request, response) => {
  const page = await pageFor(request).catch(() => '<h1>We could not send to that address</h1>');
  response.writeHead(200, { 'content-type': 'text/html; charset=utf-8' }).end(page);
});

function origin() {
  return `http://127.0.0.1:${server.address().port}`;
}

await once(server.listen(Number(PORT), '127.0.0.1'), 'listening');
console.log(`Sign up at ${origin()}`);
