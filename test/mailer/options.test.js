import { expect, test } from 'vitest';
import { Mailer } from '../../src/index.js';
import { readMailerSettings } from '../../src/mailer/options.js';
import { thrownBy } from '../support/messages.js';
import { failureOf } from '../support/strict-server.js';
import { note } from './emails.js';

const host = '127.0.0.1';

test.each([
  [{}, 587, 'starttls'],
  [{ port: 465 }, 465, 'tls'],
  [{ port: '2465' }, 2465, 'tls'],
  [{ port: 25 }, 25, 'starttls'],
  [{ security: 'tls' }, 465, 'tls'],
  [{ port: undefined, security: undefined, secure: undefined }, 587, 'starttls'],
])('%j means port %i with %s', (options, port, security) => {
  expect(readMailerSettings({ host, ...options }).servers[0].connection).toMatchObject({ port, security });
});

test.each([
  [{ secure: true }, "security: 'tls'"],
  [{ requireTLS: true }, "security: 'starttls'"],
  [{ auth: { user: 'ann', pass: 'hunter2' } }, 'use "password"'],
  [{ keepalive: true }, 'did you mean "keepAlive"'],
  [{ timeouts: { connect: 5 } }, 'did you mean "connectMs"'],
  [{ tls: { rejectUnauthorised: false } }, 'did you mean "rejectUnauthorized"'],
  [{ pool: true }, 'maxConnections'],
  [{ host: 'smtp.example.com:587' }, '"port"'],
  [{ host: 'smtp://ann:hunter2@example.com' }, 'URL'],
  [{ host: undefined }, 'host: is required'],
  [{ clientName: 'a\r\nRSET' }, 'clientName'],
  [{ rateLimit: { messages: 5 } }, 'rateLimit.perMs: is required'],
  [{ timeouts: { commandMs: 2 ** 31 } }, 'milliseconds'],
  [{ dkim: { domain: 'example.com', selector: 's', privateKey: 'hunter2' } }, 'not a private key'],
])('%j names the fix', (options, fix) => {
  const error = thrownBy(() => new Mailer({ host, ...options }));
  expect(error).toMatchObject({ code: 'INVALID_OPTIONS', message: expect.stringContaining(fix) });
  expect(error.message).not.toContain('hunter2');
});

test('one error lists every bad option', () => {
  const { issues } = thrownBy(() => new Mailer({ host, port: 0, from: 'nobody', retry: { attempts: 0 } }));
  expect(issues.map(({ field }) => field)).toEqual(['port', 'from', 'retry.attempts']);
});

test('an unset environment variable is named as a likely cause', () => {
  expect(() => new Mailer(undefined)).toThrow('environment variable');
});

test.each([
  { sigal: 1 },
  { dsn: { notify: ['never'] } },
  { dsn: { id: 'a\r\nb' } },
  { envelope: { to: ['a@example.net>\r\nDATA'] } },
])('send() rejects the options %j', async (options) => {
  const mailer = new Mailer({ host, from: 'shop@example.com', createSocket: () => expect.unreachable() });
  expect((await failureOf(mailer.send(note(), options))).code).toBe('INVALID_OPTIONS');
});
