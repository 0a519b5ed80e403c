import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { dsn } from '../bounces/samples.js';
import { workplace } from '../cli/cli-kit.js';
import { startDovecot } from './servers/dovecot.js';
import { AUTH, freePorts } from './servers/private-server.js';

const COUNT = 450;
const TOKEN = 'good-token';
let dovecot;
/** Stands for a provider: it gives out one token, and tells Dovecot whose that is. */
const provider = createServer((request, response) => {
  const isKnown = request.headers.authorization === `Bearer ${TOKEN}`;
  const answer =
    request.url === '/token' ? { access_token: TOKEN, token_type: 'Bearer' } : isKnown && { sub: AUTH.user };
  response.writeHead(answer ? 200 : 401, { 'Content-Type': 'application/json' }).end(JSON.stringify(answer || {}));
});
const providerUrl = (path) => `http://127.0.0.1:${provider.address().port}/${path}`;

beforeAll(async () => {
  await once(provider.listen(0, '127.0.0.1'), 'listening');
  dovecot = await startDovecot({ introspectionUrl: providerUrl('whose') });
  for (let n = 0; n < COUNT; n++)
    writeFileSync(`${dovecot.folder}/mail/new/${n}`, dsn({ address: `r${n}@example.net` }));
});
afterAll(async () => {
  await dovecot?.stop();
  provider.close();
});

const secure = (path = '') => `imaps://${AUTH.user}@127.0.0.1:${dovecot.tlsPort}${path}`;
const read = (args, env = { IMAP_PASSWORD: AUTH.password }) =>
  workplace({ ca: dovecot.ca }, env).json(`bounces ${args}`);

it('reads every message over TLS and STARTTLS, and marks none as seen', async () => {
  for (const url of [secure('/INBOX'), `imap://${AUTH.user}@127.0.0.1:${dovecot.port}`]) {
    const { code, results } = await read(`${url} --ca ca`);
    expect([code, new Set(results.map(({ address }) => address)).size]).toEqual([0, COUNT]);
  }
  const files = ['new', 'cur'].flatMap((box) => readdirSync(`${dovecot.folder}/mail/${box}`));
  expect(files.filter((name) => !/,[A-Z]/.test(name))).toHaveLength(COUNT);
  expect((await read(`${secure()} --ca ca --since 2999-01-01`)).summary.messages).toBe(0);
});

it('logs in with an access token', async () => {
  expect((await read(`${secure()} --ca ca`, { IMAP_ACCESS_TOKEN: TOKEN })).summary.reports).toBe(COUNT);
});

it('gets a token with a refresh token', async () => {
  const env = {
    IMAP_OAUTH_CLIENT_ID: 'app',
    IMAP_OAUTH_REFRESH_TOKEN: 'refresh',
    IMAP_OAUTH_TOKEN_URL: providerUrl('token'),
  };
  expect((await read(`${secure()} --ca ca`, env)).summary.reports).toBe(COUNT);
});

it('names each failure, and never the secret', async () => {
  const [closed] = await freePorts(1);
  for (const [args, env, code] of [
    [`${secure()} --ca ca`, { IMAP_PASSWORD: 'hunter2' }, 'AUTH_FAILED'],
    [`${secure()} --ca ca`, { IMAP_ACCESS_TOKEN: 'hunter2' }, 'AUTH_FAILED'],
    [`${secure('/Nowhere')} --ca ca`, undefined, 'INVALID_INPUT'],
    [secure(), undefined, 'TLS_FAILED'],
    [`imap://user@127.0.0.1:${dovecot.port}`, undefined, 'TLS_FAILED'],
    [`imaps://user@127.0.0.1:${dovecot.port} --ca ca`, undefined, 'TLS_FAILED'],
    [`imap://user@127.0.0.1:${dovecot.tlsPort} --timeout 1s`, undefined, 'TIMEOUT'],
    [`imaps://user:hunter2@127.0.0.1:${closed}`, {}, 'CONNECTION_FAILED'],
  ]) {
    const result = await read(args, env);
    expect(result, args).toMatchObject({ ok: false, error: { code } });
    expect(JSON.stringify(result)).not.toContain('hunter2');
  }
});
