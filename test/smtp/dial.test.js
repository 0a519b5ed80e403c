import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Duplex, PassThrough } from 'node:stream';
import { inspect } from 'node:util';
import { SMTPServer } from 'smtp-server';
import { SocksClient } from 'socks';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Mailer } from '../../src/index.js';
import { createCertificate } from '../../src/testing/certificate.js';
import { thrownBy } from '../support/messages.js';
import { SocketReader } from '../support/socket-reader.js';
import { failureOf, startPair, startStrictServer, until } from '../support/strict-server.js';

const EMAIL = { from: 'shop@example.com', to: 'ann@example.net', text: 'Hi' };
const HOST = 'mail.example.com';
const certificate = createCertificate({ names: [HOST] });

function mailerFor(options) {
  const mailer = new Mailer({ retry: { attempts: 1 }, ...options });
  onTestFinished(() => mailer.disconnect({ signal: AbortSignal.abort() }));
  return mailer;
}

/** A SOCKS5 proxy (RFC 1928, RFC 1929). It notes the name that it is asked for, and always relays to loopback. */
async function startProxy({ joinsGreeting = false } = {}) {
  const [targets, sockets] = [[], []];
  async function serve(client) {
    const reader = new SocketReader(client);
    const byte = async () => (await reader.bytes(1)).charCodeAt(0);
    const counted = async (skipped) => (await reader.bytes(skipped), reader.bytes(await byte()));
    await counted(1);
    client.write(Buffer.from([5, 2]));
    const isKnown = `${await counted(1)}:${await counted(0)}` === 'proxy-user:proxy-secret';
    client.write(Buffer.from([1, isKnown ? 0 : 1]));
    if (!isKnown) return;
    const target = { host: await counted(4), port: (await byte()) * 256 + (await byte()) };
    targets.push(target);
    reader.detach();
    const upstream = connect(target.port, '127.0.0.1').on('error', () => client.destroy());
    sockets.push(upstream);
    const early = await once(upstream, joinsGreeting ? 'data' : 'connect');
    client.write(Buffer.concat([Buffer.from([5, 0, 0, 1, 127, 0, 0, 1, 0, 0]), ...early]));
    client.pipe(upstream).pipe(client);
  }
  const proxy = createServer((client) => {
    sockets.push(client.on('error', () => {}));
    serve(client).catch(() => client.destroy());
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    proxy.close();
    for (const socket of sockets) socket.destroy();
  });
  const opener =
    (password = 'proxy-secret') =>
    async ({ host, port }) => {
      const via = { host: '127.0.0.1', port: proxy.address().port, type: 5, userId: 'proxy-user', password };
      return (await SocksClient.createConnection({ proxy: via, command: 'connect', destination: { host, port } }))
        .socket;
    };
  return { targets, opener };
}

describe('createSocket through a SOCKS5 proxy', () => {
  it.each([
    ['starttls', false],
    ['starttls', true],
    ['tls', false],
    ['none', true],
  ])("delivers with %s (greeting in the proxy's own packet: %s)", async (security, joinsGreeting) => {
    const [server, proxy] = [await startStrictServer({ security, certificate }), await startProxy({ joinsGreeting })];
    const mailer = mailerFor({ ...server.options, host: HOST, createSocket: proxy.opener() });
    await Promise.all([mailer.send(EMAIL), mailer.send({ ...EMAIL, text: 'x '.repeat(200_000) })]);
    await mailer.disconnect();
    await server.settled();
    expect(server.messages).toHaveLength(2);
    expect(proxy.targets).toEqual([{ host: HOST, port: server.port }]);
  });

  it("checks the certificate against the server's name, not the proxy's address", async () => {
    const [server, proxy] = [await startStrictServer({ security: 'starttls' }), await startProxy()];
    const error = await failureOf(mailerFor({ ...server.options, host: HOST, createSocket: proxy.opener() }).connect());
    expect(error).toMatchObject({ code: 'TLS_FAILED', cause: { code: 'ERR_TLS_CERT_ALTNAME_INVALID' } });
  });

  it('does not take a proxy on loopback for a server on loopback', async () => {
    const [server, proxy] = [await startStrictServer(), await startProxy()];
    const auth = { user: 'ann', password: 'secret' };
    const error = await failureOf(
      mailerFor({ ...server.options, host: HOST, auth, createSocket: proxy.opener() }).connect(),
    );
    expect(error.message).toContain('credentials were not sent');
    expect(server.verbs).toEqual(['EHLO']);
  });

  it("reports the proxy's refusal without its password", async () => {
    const proxy = await startProxy();
    const error = await failureOf(mailerFor({ host: HOST, createSocket: proxy.opener('wrong-secret') }).send(EMAIL));
    expect(error).toMatchObject({
      code: 'CONNECTION_FAILED',
      retryable: true,
      message: expect.stringContaining('Socks5'),
    });
    expect(inspect(error, { depth: 20 })).not.toContain('wrong-secret');
  });
});

describe('createSocket', () => {
  it.each(['starttls', 'tls', 'none'])('may give a Duplex that is no socket, with %s', async (security) => {
    const server = await startStrictServer({ security });
    const createSocket = async () => {
      const socket = connect(server.port, '127.0.0.1');
      const stream = Duplex.from({ readable: socket.pipe(new PassThrough()), writable: socket });
      return stream.on('close', () => socket.destroy());
    };
    await mailerFor({ ...server.options, createSocket }).send(EMAIL);
    expect(server.messages).toHaveLength(1);
  });

  it('is told to give up at the deadline, and a socket that still comes is closed', async () => {
    const late = new PassThrough();
    const createSocket = ({ signal }) => once(signal, 'abort').then(() => late);
    const error = await failureOf(mailerFor({ host: HOST, createSocket, timeouts: { connectMs: 20 } }).connect());
    expect(error).toMatchObject({ code: 'TIMEOUT', message: expect.stringContaining('createSocket') });
    await until(() => late.destroyed);
  });

  it.each([
    ['INVALID_OPTIONS', () => ({ socket: new PassThrough() })],
    ['INVALID_OPTIONS', () => new PassThrough().setEncoding('utf8')],
    ['CONNECTION_FAILED', () => new PassThrough().destroy()],
  ])('fails with %s for a stream that cannot be used (%#)', async (code, createSocket) => {
    expect((await failureOf(mailerFor({ host: HOST, createSocket }).connect())).code).toBe(code);
  });
});

describe('localAddress', () => {
  // Only Linux gives all of 127.0.0.0/8 to loopback.
  it.runIf(process.platform === 'linux').each(['127.0.0.1', 'localhost'])(
    'is where the connection to %s comes from',
    async (host) => {
      const seen = new Set();
      const { mailer } = await startPair(
        { script: ({ socket }) => void seen.add(socket.remoteAddress) },
        { host, localAddress: '127.0.0.2' },
      );
      await mailer.send(EMAIL);
      expect([...seen]).toEqual(['127.0.0.2']);
    },
  );

  it('is named when it cannot reach the server', async () => {
    const { mailer } = await startPair({}, { localAddress: '::1' });
    expect(await failureOf(mailer.connect())).toMatchObject({
      code: 'CONNECTION_FAILED',
      message: expect.stringContaining('localAddress'),
    });
  });

  it.each([{ localAddress: 'eth0' }, { localAddress: '127.0.0.2', createSocket() {} }])(
    'is refused in %j',
    (options) => {
      expect(thrownBy(() => new Mailer({ host: '127.0.0.1', ...options })).issues).toMatchObject([
        { field: 'localAddress' },
      ]);
    },
  );
});

describe.each(['starttls', 'tls'])('a client certificate with %s', (security) => {
  const client = createCertificate({ names: ['client.example.com'] });

  async function start(tls) {
    const [own, names] = [createCertificate(), []];
    const server = new SMTPServer({
      ...own,
      secure: security === 'tls',
      ca: client.cert,
      requestCert: true,
      rejectUnauthorized: true,
      authOptional: true,
      disableReverseLookup: true,
      onSecure: (socket, _, proceed) => proceed(void names.push(socket.getPeerCertificate().subject?.CN)),
    }).on('error', () => {});
    await once(server.listen(0, '127.0.0.1'), 'listening');
    // smtp-server's own close() crashes Node 20 when it meets a handshake that is under way.
    onTestFinished(() => once(server.server.close(), 'close'));
    const { port } = server.server.address();
    return { names, mailer: mailerFor({ host: '127.0.0.1', port, security, tls: { ca: own.cert, ...tls } }) };
  }

  it('is presented', async () => {
    const { names, mailer } = await start(client);
    await mailer.send(EMAIL);
    expect(names).toEqual(['client.example.com']);
  });

  it.each(['TLSv1.2', 'TLSv1.3'])('is asked for by name when it is missing, with %s', async (maxVersion) => {
    const error = await failureOf((await start({ maxVersion })).mailer.send(EMAIL));
    expect(error).toMatchObject({
      code: 'TLS_FAILED',
      retryable: false,
      message: expect.stringContaining('tls: { cert, key }'),
    });
  });

  it('with the wrong key fails without showing it', async () => {
    const { key } = createCertificate();
    const error = await failureOf((await start({ cert: client.cert, key })).mailer.send(EMAIL));
    expect(error).toMatchObject({
      code: 'TLS_FAILED',
      retryable: false,
      message: expect.stringContaining('key values mismatch'),
    });
    expect(inspect(error, { depth: 20 })).not.toContain(key.split('\n')[1]);
  });
});
