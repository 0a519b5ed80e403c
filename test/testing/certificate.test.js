import { createPrivateKey, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import tls from 'node:tls';
import { expect, it, onTestFinished } from 'vitest';
import { createCertificate } from '../../src/testing/certificate.js';

async function handshake(serverOptions, clientOptions) {
  const server = tls.createServer(serverOptions, (socket) => socket.on('error', () => {}).end(`${socket.authorized}`));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const chunks = await tls.connect({ host: '127.0.0.1', port: server.address().port, ...clientOptions }).toArray();
  return { clientIsTrusted: chunks.join('') === 'true' };
}

it('signs itself for the loopback names', () => {
  const { key, cert } = createCertificate();
  const parsed = new X509Certificate(cert);
  expect(parsed.subjectAltName).toBe('DNS:localhost, IP Address:127.0.0.1, IP Address:0:0:0:0:0:0:0:1');
  expect([parsed.verify(parsed.publicKey), parsed.checkPrivateKey(createPrivateKey(key))]).toEqual([true, true]);
});

it('takes other names and dates', () => {
  const dates = { notBefore: new Date('2001-02-03T04:05:06Z'), notAfter: new Date('2060-01-01T00:00:00Z') };
  const parsed = new X509Certificate(createCertificate({ names: ['mail.example', '2001:db8::5'], ...dates }).cert);
  expect(parsed.subjectAltName).toBe('DNS:mail.example, IP Address:2001:DB8:0:0:0:0:0:5');
  expect({ notBefore: new Date(parsed.validFrom), notAfter: new Date(parsed.validTo) }).toEqual(dates);
});

it('serves both ends of a verified handshake, beside others in the trust store', async () => {
  const [server, client] = [createCertificate(), createCertificate()];
  const ca = [client.cert, server.cert];
  expect(await handshake({ ...server, ca, requestCert: true }, { ...client, ca })).toEqual({ clientIsTrusted: true });
});

it('is refused once it has expired', async () => {
  const expired = createCertificate({ notBefore: new Date(0), notAfter: new Date(1000) });
  await expect(handshake(expired, { ca: expired.cert })).rejects.toMatchObject({ code: 'CERT_HAS_EXPIRED' });
});
