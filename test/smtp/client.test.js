import { inspect } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { SmtpClient } from '../../src/smtp/index.js';
import { at, failureOf, startStrictServer, until } from '../support/strict-server.js';

const EML = 'Subject: hi\n\n.dot\nend';

async function connect(serverOptions, options) {
  const server = await startStrictServer(serverOptions);
  const client = await SmtpClient.connect({ ...server.options, ...options });
  onTestFinished(() => client.close());
  return { server, client };
}

async function openTransaction(client) {
  await client.mail('shop@example.com');
  await client.rcpt('ann@example.net');
}

test('sends a message verb by verb', async () => {
  const { server, client } = await connect({ security: 'starttls' }, { auth: { user: 'ann', password: 'hunter2' } });
  expect(client.encrypted).toBe(true);
  expect(client.extensions.get('AUTH')).toEqual(['PLAIN', 'LOGIN']);
  expect(inspect(client, { depth: 10, showHidden: true })).not.toContain('hunter2');
  await openTransaction(client);
  expect(await client.data(EML)).toEqual({ code: 250, enhancedCode: '2.0.0', text: 'queued' });
  await client.noop();
  await client[Symbol.asyncDispose]();
  expect(server.messages[0].raw.toString()).toBe('Subject: hi\r\n\r\n.dot\r\nend\r\n');
  expect(server.verbs).toEqual(['EHLO', 'STARTTLS', 'EHLO', 'AUTH', 'MAIL', 'RCPT', 'DATA', 'NOOP', 'QUIT']);
  expect(await failureOf(client.noop())).toMatchObject({ code: 'CLOSED' });
});

test('writes nothing for a verb out of order or a bad address', async () => {
  const { server, client } = await connect();
  const outOfOrder = { code: 'INVALID_INPUT' };
  expect(await failureOf(client.rcpt('ann@example.net'))).toMatchObject(outOfOrder);
  expect(await failureOf(client.mail('a@example.com>\r\nRSET'))).toMatchObject({ code: 'INVALID_ADDRESS' });
  const mail = client.mail(null);
  expect(await failureOf(client.noop())).toMatchObject(outOfOrder);
  await mail;
  expect(await failureOf(client.mail('shop@example.com'))).toMatchObject(outOfOrder);
  expect(await failureOf(client.data(EML))).toMatchObject(outOfOrder);
  await client.reset();
  await client.mail('shop@example.com');
  expect(server.commands.slice(1)).toEqual(['MAIL FROM:<>', 'RSET', 'MAIL FROM:<shop@example.com>']);
});

test('a refused recipient throws with its reply and leaves the transaction open', async () => {
  const { server, client } = await connect({ script: at('RCPT', '550 5.1.1 unknown', 1) });
  await client.mail('shop@example.com');
  expect(await failureOf(client.rcpt('bo@example.net'))).toMatchObject({
    code: 'RECIPIENTS_REJECTED',
    reply: { code: 550 },
  });
  await client.rcpt('ann@example.net');
  await client.data(EML);
  expect(server.messages[0].to).toEqual(['ann@example.net']);
});

test('a recipient beyond ASCII needs SMTPUTF8 to be declared', async () => {
  const { server, client } = await connect();
  await client.mail('shop@example.com');
  expect((await failureOf(client.rcpt('jörg@example.net'))).message).toContain('utf8: true');
  await client.reset();
  await client.mail('shop@example.com', { utf8: true, eightBit: true });
  await client.rcpt('jörg@example.net');
  expect(server.commands.at(-2)).toBe('MAIL FROM:<shop@example.com> BODY=8BITMIME SMTPUTF8');
});

test('a connection lost after the final dot is in doubt', async () => {
  const { client } = await connect({ script: at('STORED', 'drop') });
  await openTransaction(client);
  expect(await failureOf(client.data(EML))).toMatchObject({ maybeDelivered: true, inDoubt: ['ann@example.net'] });
});

test('close() fails the verb that is under way', async () => {
  const { server, client } = await connect({ script: at('NOOP', 'hang') });
  const failure = failureOf(client.noop());
  await until(() => server.verbs.includes('NOOP'));
  client.close();
  expect(await failure).toMatchObject({ code: 'CLOSED' });
});

test('an abort ends connecting and closes the socket', async () => {
  const controller = new AbortController();
  const server = await startStrictServer({ script: () => (controller.abort(), 'hang') });
  expect(await failureOf(SmtpClient.connect({ ...server.options, signal: controller.signal }))).toMatchObject({
    code: 'ABORTED',
  });
  await server.settled();
});
