// An application's own test, against a real server in this process: node examples/integration-test.js
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Mailer } from 'postwire';
import { TestServer } from 'postwire/testing';

/** The code under test. */
function sendWelcome(mailer, to) {
  return mailer.send({
    from: 'shop@example.com',
    to,
    subject: 'Welcome',
    html: '<a href="https://example.com/start">Start</a>',
  });
}

await test('a new user gets the link to start', async (t) => {
  const server = await TestServer.start();
  t.after(() => server.close());
  await sendWelcome(new Mailer(server.options), 'ann@example.net');
  assert.match((await server.next({ to: 'ann@example.net' })).email.text, /https:\/\/example.com\/start/);
});

await test('an unknown address is reported', async (t) => {
  const server = await TestServer.start();
  t.after(() => server.close());
  server.failNext('rcpt', { code: 550, text: '5.1.1 No such user' });
  await assert.rejects(sendWelcome(new Mailer(server.options), 'gone@example.net'), { code: 'RECIPIENTS_REJECTED' });
});
