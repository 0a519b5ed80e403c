import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { defaultClientName } from '../../src/smtp/handshake.js';
import { SmtpClient } from '../../src/smtp/index.js';
import { createCertificate } from '../../src/testing/certificate.js';
import { at, failureOf, startStrictServer } from '../support/strict-server.js';

const auth = { user: 'ann', password: 'hunter2' };

async function connect(serverOptions, options) {
  const server = await startStrictServer(serverOptions);
  const client = await SmtpClient.connect({ ...server.options, ...options });
  await client.quit();
  return { server, client };
}

async function refusedBy(serverOptions, options) {
  const server = await startStrictServer(serverOptions);
  const error = await failureOf(SmtpClient.connect({ ...server.options, ...options }));
  await server.settled();
  return { server, error };
}

describe('greeting and EHLO', () => {
  test('waits for the last line of a greeting that comes in pieces', async () => {
    async function script({ verb, socket }) {
      if (verb !== 'GREETING') return undefined;
      for (const piece of ['220-mx.example.com\r', '\n', '220 rea', 'dy']) {
        socket.write(piece);
        await sleep(15);
      }
      return '';
    }
    expect((await connect({ script })).server.verbs).toEqual(['EHLO', 'QUIT']);
  });

  test('keeps every line of a refused greeting', async () => {
    const { error } = await refusedBy({ script: at('GREETING', '554-No service\r\n554 Bad PTR') });
    expect(error).toMatchObject({
      code: 'CONNECTION_FAILED',
      retryable: false,
      reply: { text: 'No service\nBad PTR' },
    });
  });

  test('joins both forms of the AUTH line', async () => {
    const { client } = await connect({ extensions: ['AUTH=PLAIN login', 'auth XOAUTH2 PLAIN', 'size'] });
    expect([...client.extensions]).toEqual([
      ['AUTH', ['PLAIN', 'LOGIN', 'XOAUTH2']],
      ['SIZE', []],
    ]);
  });

  test('falls back to HELO after a 5xx', async () => {
    expect((await connect({ script: at('EHLO', '502 what?') })).server.verbs).toEqual(['EHLO', 'HELO', 'QUIT']);
  });

  test.each([
    ['TLS is required', '502 what?', { security: 'starttls' }, { code: 'TLS_FAILED' }],
    ['there is a login', '502 what?', { auth }, { code: 'AUTH_FAILED' }],
    ['the server is closing', '421 4.3.2 bye', {}, { reply: { code: 421 }, retryable: true }],
  ])('does not fall back to HELO when %s', async (_, reply, options, expected) => {
    const { server, error } = await refusedBy({ script: at('EHLO', reply) }, options);
    expect(error).toMatchObject(expected);
    expect(server.verbs).toEqual(['EHLO']);
  });

  test('reports a refused EHLO, not the hang-up behind it', async () => {
    const { error } = await refusedBy({ script: at('EHLO', { reply: '550 bad name', close: true }) });
    expect(error.reply.code).toBe(550);
  });

  test.each([
    ['mail.example.com', '192.0.2.5', 'mail.example.com'],
    ['web_1', '::ffff:192.0.2.5', '[192.0.2.5]'],
    ['web_1.example.com', '192.0.2.5', '[192.0.2.5]'],
    ['localhost', '2001:db8::1', '[IPv6:2001:db8::1]'],
    ['laptop.local', 'fe80::1%eth0', '[IPv6:fe80::1]'],
  ])('the machine %s at %s calls itself %s', (machine, address, name) => {
    expect(defaultClientName(machine, address)).toBe(name);
  });

  test('says the name that it is given', async () => {
    expect((await connect({}, { clientName: 'out.example.com' })).server.commands[0]).toBe('EHLO out.example.com');
  });

  test('names another protocol on the port', async () => {
    const { error } = await refusedBy({ script: at('GREETING', 'garbage') });
    expect(error).toMatchObject({ code: 'PROTOCOL_VIOLATION', retryable: false });
    expect(error.message).toMatch(/^[ -~\ufffd]*host and port/);
  });

  test('names a port on which nothing listens', async () => {
    const server = await startStrictServer();
    await server.close();
    const error = await failureOf(SmtpClient.connect(server.options));
    expect(error).toMatchObject({
      code: 'CONNECTION_FAILED',
      retryable: true,
      message: expect.stringContaining(`:${server.port}`),
    });
  });
});

describe('TLS', () => {
  test.each(['tls', 'starttls'])(
    '%s finds a host through the system and checks the certificate against its name',
    async (security) => {
      const certificate = createCertificate({ names: ['localhost'] });
      expect((await connect({ security, certificate }, { host: 'localhost' })).client.encrypted).toBe(true);
      const { error } = await refusedBy({ security, certificate }, { host: '127.0.0.1' });
      expect(error).toMatchObject({
        code: 'TLS_FAILED',
        retryable: false,
        message: expect.stringContaining('servername'),
      });
    },
  );

  test.each(['tls', 'starttls'])('%s refuses an untrusted certificate before any login', async (security) => {
    const { server, error } = await refusedBy({ security }, { tls: { rejectUnauthorized: undefined }, auth });
    expect(error).toMatchObject({ code: 'TLS_FAILED', message: expect.stringContaining('tls: { ca }') });
    expect(server.verbs).not.toContain('AUTH');
  });

  test('names an expired certificate', async () => {
    const certificate = createCertificate({ notBefore: new Date('2020-01-01'), notAfter: new Date('2021-01-01') });
    expect((await refusedBy({ security: 'tls', certificate })).error.message).toContain('expired');
  });

  test('names the fix for TLS on a STARTTLS port', async () => {
    const server = await startStrictServer({ security: 'starttls' });
    const error = await failureOf(SmtpClient.connect({ ...server.options, security: 'tls' }));
    expect(error).toMatchObject({ code: 'TLS_FAILED', message: expect.stringContaining("security: 'starttls'") });
    await server.settled();
    // To this server, the TLS handshake was a malformed command.
    server.violations.length = 0;
  });

  test('names the fix for STARTTLS on a TLS port', async () => {
    const { error } = await refusedBy({ security: 'tls' }, { security: 'starttls', timeouts: { connectMs: 300 } });
    expect(error).toMatchObject({ code: 'TIMEOUT', message: expect.stringContaining("security: 'tls'") });
  });

  test('names the fix for a mail catcher without STARTTLS', async () => {
    const { error } = await refusedBy({}, { security: undefined });
    expect(error).toMatchObject({ code: 'TLS_FAILED', message: expect.stringContaining("security: 'none'") });
  });

  test.each(['250 injected\r\n', '250 inj'])('plaintext %j behind the 220 to STARTTLS is fatal', async (injected) => {
    const script = ({ verb, socket }) =>
      verb === 'STARTTLS' ? (socket.write(`220 go\r\n${injected}`), 'hang') : undefined;
    const { error } = await refusedBy({ security: 'starttls', script }, { auth });
    expect(error).toMatchObject({ code: 'PROTOCOL_VIOLATION', retryable: false });
  });

  test('a handshake that never ends times out', async () => {
    const script = ({ verb, socket }) => (verb === 'STARTTLS' ? (socket.write('220 go\r\n'), 'hang') : undefined);
    const { error } = await refusedBy({ security: 'starttls', script }, { timeouts: { connectMs: 300 } });
    expect(error.code).toBe('TIMEOUT');
  });

  test.each([
    ['offered', { security: 'starttls' }, true],
    ['not offered', {}, false],
    ['refused', { security: 'starttls', script: at('STARTTLS', '454 4.7.0 no key') }, false],
  ])('opportunistic goes on when STARTTLS is %s', async (_, serverOptions, encrypted) => {
    expect((await connect(serverOptions, { security: 'opportunistic' })).client.encrypted).toBe(encrypted);
  });

  test('a broken tls option is a TLS failure', async () => {
    const { error } = await refusedBy({ security: 'starttls' }, { tls: { key: 'no key', cert: 'no certificate' } });
    expect(error).toMatchObject({ code: 'TLS_FAILED', retryable: false });
  });
});
