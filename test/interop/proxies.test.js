import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { inspect, promisify } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createCertificate } from '../../src/testing/certificate.js';
import { workplace } from '../cli/cli-kit.js';
import { note, notes, sendAll } from '../mailer/emails.js';
import { failureOf, startPair } from '../support/strict-server.js';
import { CLIENT, startTokenEndpoint, startTokenServer, USER } from '../support/token-endpoint.js';
import { freePorts, requireInstalled, until } from './servers/private-server.js';

const [MICROSOCKS, TINYPROXY] = ['/usr/bin/microsocks', '/usr/bin/tinyproxy'];
const certificate = createCertificate();

/** A private proxy with the login `me:hush`. For https, a TLS listener stands before tinyproxy. */
async function startProxy(protocol) {
  requireInstalled(MICROSOCKS, TINYPROXY);
  const [port] = await freePorts(1);
  const place = workplace({
    conf: `Listen 127.0.0.1\nPort ${port}\nBasicAuth me hush\nLogLevel Connect\n`,
    'ca.pem': certificate.cert,
  });
  const child = protocol.startsWith('socks')
    ? spawn(MICROSOCKS, ['-i', '127.0.0.1', '-p', String(port), '-u', 'me', '-P', 'hush'])
    : spawn(TINYPROXY, ['-d', '-c', place.path('conf')]);
  onTestFinished(() => child.kill('SIGKILL'));
  let log = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (log += text));
  await until('the proxy to listen', () => {
    const socket = connect(port, '127.0.0.1');
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => false,
    );
  });
  let front = port;
  if (protocol === 'https') {
    const listener = createTlsServer(certificate, (socket) => {
      const plain = connect(port, '127.0.0.1').on('error', () => {});
      socket
        .on('error', () => {})
        .pipe(plain)
        .pipe(socket);
    });
    await once(listener.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => listener.close());
    front = listener.address().port;
  }
  return { place, url: `${protocol}://me:hush@127.0.0.1:${front}`, hasReached: (target) => log.includes(`:${target}`) };
}

describe.each(['socks5', 'socks5h', 'http'])('through a real %s proxy', (protocol) => {
  test.each(['starttls', 'tls', 'none'])('mail goes out with %s', async (security) => {
    const proxy = await startProxy(protocol);
    const { server, mailer } = await startPair({ security }, { proxy: proxy.url, pool: { maxConnections: 2 } });
    await sendAll(mailer, [...notes(10), note('large', { text: 'word '.repeat(100_000) })]);
    expect(server.messages).toHaveLength(11);
    await until('the log of the proxy', () => proxy.hasReached(server.port));
  });

  test('a wrong login is not retried, and a server that is down is', async () => {
    const { url } = await startProxy(protocol);
    const wrong = await startPair({}, { proxy: url.replace('hush', 'hushed') });
    const error = await failureOf(wrong.mailer.send(note()));
    expect(error).toMatchObject({
      code: 'CONNECTION_FAILED',
      attempts: 1,
      message: expect.stringContaining('user and password'),
    });
    expect(inspect(error, { depth: 9 })).not.toContain('hush');
    const down = await startPair({}, { proxy: url, port: (await freePorts(1))[0] });
    expect(await failureOf(down.mailer.send(note()))).toMatchObject({ code: 'CONNECTION_FAILED', attempts: 3 });
  });
});

// A process of its own is the only way to trust a private authority for the proxy and the endpoint.
test.each(['socks5', 'socks5h', 'http', 'https'])(
  'the token request and the mail both go through a %s proxy',
  async (protocol) => {
    const proxy = await startProxy(protocol);
    const endpoint = await startTokenEndpoint({ certificate });
    const server = await startTokenServer((token) => endpoint.valid.has(token), { security: 'starttls' });
    const options = {
      ...server.options,
      from: USER,
      proxy: proxy.url,
      auth: { user: USER, oauth: { ...endpoint.oauth, ...CLIENT } },
    };
    const program = `import { Mailer } from 'postwire'; await new Mailer(${JSON.stringify(options)}).send(${JSON.stringify(note())});`;
    const env = { NODE_EXTRA_CA_CERTS: proxy.place.path('ca.pem') };
    await promisify(execFile)(process.execPath, ['--input-type=module', '-e', program], { env, timeout: 20_000 });
    expect(server.messages).toHaveLength(1);
    await until('the log of the proxy', () => proxy.hasReached(server.port) && proxy.hasReached(endpoint.port));
  },
);
