// A sign-up form that checks an address, mails a link to it and confirms it.
//
//   node examples/signup/server.js
//
// As it is, it mails to a TestServer, prints each link and asks no DNS. For real mail, set SMTP_URL, MAIL_FROM,
// SIGNUP_SECRET and PUBLIC_URL. A public form also needs a limit on requests, or anyone can make it mail anyone.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { Mailer, MailError } from 'postwire';
import { TestServer } from 'postwire/testing';
import { createConfirmationToken, readConfirmationToken, Verifier } from 'postwire/verify';
import * as pages from './pages.js';

const { PORT = 3000, SMTP_URL, MAIL_FROM = 'Example <hello@example.com>', SIGNUP_SECRET, PUBLIC_URL } = process.env;
const MAX_FORM_LENGTH = 4096;
const purpose = 'signup';
const secret = SIGNUP_SECRET ?? randomBytes(32).toString('hex');

const testServer = SMTP_URL ? undefined : await TestServer.start();
const mailer = new Mailer(SMTP_URL || testServer.options);
const verifier = new Verifier(testServer ? { resolver: false } : { timeoutMs: 5000 });
const members = new Set();

async function signUp(form) {
  const typed = form.get('email') ?? '';
  const { ok, address, suggestion } = await verifier.verify(typed);
  if (suggestion && form.get('checked') !== typed) return [422, pages.form(typed, `Did you mean ${suggestion}?`)];
  if (!ok) return [422, pages.form(typed, 'That address cannot get mail.')];

  // The link never takes its host from the request, which the visitor controls.
  const link = new URL('/confirm', PUBLIC_URL ?? localUrl());
  link.searchParams.set('token', createConfirmationToken(address, { secret, purpose }));
  await mailer.send({
    from: MAIL_FROM,
    to: address.address,
    subject: 'Confirm your address',
    text: `Open this link within 30 minutes:\n\n${link.href}\n\nIf you did not sign up, ignore this message.`,
  });
  if (testServer) console.log(`Mail to ${address.address}:\n${(await testServer.next()).email.text}`);
  return [200, pages.notice(`We have sent a link to ${address.address}.`)];
}

function confirm(form) {
  const address = readConfirmationToken(form.get('token'), { secrets: [secret], purpose });
  members.add(address.key);
  return [200, pages.notice(`${address.address} is confirmed. Members: ${members.size}.`)];
}

async function route(request) {
  const { pathname, searchParams } = new URL(request.url, localUrl());
  const action = `${request.method} ${pathname}`;
  if (action === 'GET /') return [200, pages.form()];
  // Link scanners open every link in a message, so opening it only shows a button.
  if (action === 'GET /confirm') return [200, pages.confirmButton(searchParams.get('token') ?? '')];
  if (action !== 'POST /signup' && action !== 'POST /confirm') return [404, pages.notice('There is no such page.')];

  let body = '';
  for await (const chunk of request.setEncoding('utf8')) if (body.length <= MAX_FORM_LENGTH) body += chunk;
  if (body.length > MAX_FORM_LENGTH) return [413, pages.notice('That is too long for an address.')];
  return (pathname === '/signup' ? signUp : confirm)(new URLSearchParams(body));
}

function explain(error) {
  const code = error instanceof MailError ? error.code : undefined;
  if (code === 'TOKEN_EXPIRED') return [410, pages.form('', 'The link has expired. Ask for a new one.')];
  if (code === 'TOKEN_INVALID') return [400, pages.form('', 'The link is not valid. Ask for a new one.')];
  console.error(error);
  return [500, pages.notice('That did not work. Please try again later.')];
}

const server = createServer(async (request, response) => {
  const [status, html] = await route(request).catch(explain);
  response.writeHead(status, { 'content-type': 'text/html; charset=utf-8', 'cache-control': 'no-store' }).end(html);
});

function localUrl() {
  return `http://127.0.0.1:${server.address().port}`;
}

await once(server.listen(Number(PORT), '127.0.0.1'), 'listening');
console.log(`Sign up at ${localUrl()}`);
