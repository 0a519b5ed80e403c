import { createPrivateKey, generateKeyPairSync, X509Certificate } from 'node:crypto';
import { expect, it } from 'vitest';
import { createCertificate } from '../../src/testing/certificate.js';
import { makeDkimKey, verifyDkim } from '../support/dkim.js';
import { at, startStrictServer } from '../support/strict-server.js';
import { utf16, workplace, workplaceWithServer } from './cli-kit.js';

const HELLO = 'send --from a@example.com --to b@example.net --text Hello';
const auth = { user: 'ann', password: 'pä#ss/word ' };
const flagsFor = ({ port }) => `--host 127.0.0.1 --port ${port} --security none`;
const loginOf = ({ commands }) =>
  Buffer.from(commands.find((line) => line.startsWith('AUTH')).split(' ')[2], 'base64').toString();

it('takes the password from the environment, or from a file as Windows saves it', async () => {
  const place = await workplaceWithServer({ password: utf16(`${auth.password}\r\n`) }, { security: 'none', auth });
  const args = `${HELLO} ${flagsFor(place.server.options)}`;
  await place.run(args, { env: { SMTP_USER: auth.user, SMTP_PASSWORD: auth.password } });
  await place.run(`${args} --user ann --password-file password`, { env: { SMTP_PASSWORD: 'other' } });
  await place.run(`${HELLO} --url-file -`, { env: { SMTP_URL: '' }, input: `${place.server.url}\n` });
  expect(place.server.messages).toHaveLength(3);
});

it('does not send the login of SMTP_URL to the server of --host', async () => {
  const server = await startStrictServer();
  const place = await workplaceWithServer({}, { security: 'none', auth });
  expect((await place.run(`${HELLO} ${flagsFor(server)}`)).code).toBe(0);
  expect(server.verbs).not.toContain('AUTH');
});

it('logs in with an OAuth token', async () => {
  const server = await startStrictServer({ extensions: ['AUTH XOAUTH2'], script: at('AUTH', '235 2.7.0 Ok') });
  await workplace({ token: 'tok\n' }).run(`${HELLO} ${flagsFor(server)} --user ann --access-token-file token`);
  expect(loginOf(server)).toBe('user=ann\x01auth=Bearer tok\x01\x01');
});

it("applies a provider's preset", async () => {
  const server = await startStrictServer({ security: 'starttls' });
  const place = workplace({ 'ca.pem': server.certificate.cert }, { SMTP_PASSWORD: 'key' });
  await place.run(`${HELLO} --provider sendgrid --host 127.0.0.1 --port ${server.port} --ca ca.pem`);
  expect(loginOf(server)).toBe('\0apikey\0key');
});

it('trusts a certificate only when told to, also in DER', async () => {
  const place = await workplaceWithServer({}, {});
  place.write('ca.cer', new X509Certificate(place.server.ca).raw);
  expect(await place.run(HELLO)).toMatchObject({ code: 1, stderr: expect.stringContaining('with --ca FILE') });
  expect((await place.run(`${HELLO} --ca ca.cer`)).code).toBe(0);
});

it('signs with a key from a file or the environment', async () => {
  const key = makeDkimKey('ed25519');
  const place = await workplaceWithServer({ 'k.pem': utf16(key.privateKey) });
  await place.run(`${HELLO} --dkim-key k.pem --dkim-domain example.com --dkim-selector ed25519`);
  await place.run(HELLO, {
    env: { DKIM_PRIVATE_KEY: key.privateKey, DKIM_DOMAIN: key.domain, DKIM_SELECTOR: key.selector },
  });
  const results = await Promise.all(place.server.messages.map(({ raw }) => verifyDkim(raw, key)));
  expect(results.flat().map(({ result }) => result)).toEqual(['pass', 'pass']);
});

it("keeps a server's escape sequences off the terminal", async () => {
  const server = await startStrictServer({ script: at('RCPT', '550 5.1.1 No \x1b[2J\x9b user') });
  const { code, stderr } = await workplace().run(`${HELLO} ${flagsFor(server)} --trace`);
  expect(code).toBe(1);
  expect(stderr).toContain('> RCPT TO:<b@example.net>');
  expect(stderr).not.toMatch(/[\x1b\x9b]/);
});

it.each([
  ['--dkim-selector s --dkim-domain example.com', 'DKIM_PRIVATE_KEY): is required'],
  ['--user ann', 'SMTP_PASSWORD'],
  ['--ca junk', 'PEM or DER'],
  ['--user ann --password-file junk', 'one line'],
  ['--user ann --password-file hunter2', 'no such file'],
  ['--password=hunter2', 'the environment or a file'],
  ['--pasword=hunter2', "'--pasword'"],
  ['--url smtp://ann:hunter2%@127.0.0.1:PORT', 'SMTP_PASSWORD'],
])('refuses %s, and repeats no secret', async (flags, advice) => {
  const place = await workplaceWithServer({ junk: 'hunter2\nhunter2\n' });
  const { code, stderr } = await place.run(`${HELLO} ${flags.replace('PORT', place.server.options.port)}`);
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining(advice) });
  expect(stderr).not.toContain('hunter2');
});

it('shows a client certificate, from PEM or DER, and refuses a key that is not its own', async () => {
  const [own, client] = [createCertificate(), createCertificate()];
  const certificate = { ...own, ca: client.cert, requestCert: true };
  const shown = [];
  const script = ({ verb, socket }) => {
    if (verb === 'MAIL') shown.push(socket.getPeerX509Certificate()?.toString());
  };
  const { port } = await startStrictServer({ security: 'tls', certificate, script });
  const place = workplace({
    'ca.pem': own.cert,
    'cert.pem': client.cert,
    'key.pem': client.key,
    'cert.der': new X509Certificate(client.cert).raw,
    'key.der': createPrivateKey(client.key).export({ type: 'pkcs8', format: 'der' }),
    'other.pem': generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' }),
  });
  const send = (cert, key) =>
    place.run(`${HELLO} --url smtps://127.0.0.1:${port} --ca ca.pem --client-cert ${cert} --client-key ${key}`);
  expect(await send('cert.pem', 'other.pem')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--client-key'),
  });
  await send('cert.pem', 'key.pem');
  await send('cert.der', 'key.der');
  expect(shown).toEqual([client.cert, client.cert]);
});

it.each([
  ['', 'BDAT'],
  ['--pipelining eager', 'BDAT'],
  ['--pipelining off --no-chunking', 'DATA'],
])('with the flags "%s", sends with %s to a server that offers both', async (flags, verb) => {
  const server = await startStrictServer({ extensions: ['PIPELINING', 'CHUNKING'] });
  expect((await workplace().run(`${HELLO} ${flagsFor(server)} ${flags}`.trim())).code).toBe(0);
  expect(server.verbs).toContain(verb);
});

it('names the modes of --pipelining', async () => {
  const result = await workplace().run(`${HELLO} --pipelining yes`);
  expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining('on, off, eager') });
});

it('gives the scope, the attempts and the server of a failure in JSON', async () => {
  const server = await startStrictServer({ script: at('MAIL', '550 5.7.1 Sender denied') });
  const { stdout } = await workplace().run(`${HELLO} ${flagsFor(server)} --json`);
  expect(JSON.parse(stdout).error).toMatchObject({ scope: 'server', attempts: 1, server: `127.0.0.1:${server.port}` });
});
