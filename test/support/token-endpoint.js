// A token endpoint that checks each grant as strictly as the providers document it, and an SMTP server that takes only
// its tokens. They share no code with the client.
import { createHash, generateKeyPairSync, verify, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { createCertificate } from '../../src/testing/certificate.js';
import { startStrictServer } from './strict-server.js';

export const USER = 'shop@example.com';
export const SCOPE = 'https://mail.example.com/';
export const CLIENT = { clientId: 'app-1', clientSecret: 'hush+hush/secret=' };
const ROBOT = 'robot@project.example.com';

const pair = generateKeyPairSync('rsa', { modulusLength: 2048 });
export const PRIVATE_KEY = pair.privateKey.export({ type: 'pkcs8', format: 'pem' });
export const CERTIFICATE = withPublicKey(new X509Certificate(createCertificate().cert), pair.publicKey);
export const SERVICE_ACCOUNT = {
  type: 'service_account',
  client_email: ROBOT,
  private_key: PRIVATE_KEY,
  private_key_id: 'k1',
};

/** Node cannot make a certificate, so this puts an RSA key into one. An endpoint pins it, and never checks its signature. */
function withPublicKey({ raw, publicKey }, replacement) {
  const [before, after] = [publicKey, replacement].map((key) => key.export({ type: 'spki', format: 'der' }));
  const at = raw.indexOf(before);
  const der = Buffer.concat([raw.subarray(0, at), after, raw.subarray(at + before.length)]);
  // These are the lengths of the certificate and of its signed part.
  for (const place of [2, 6]) der.writeUInt16BE(der.readUInt16BE(place) + after.length - before.length, place);
  return new X509Certificate(der).toString();
}

function isSigned(jwt = '', expected) {
  const [head = '', body = '', signature = ''] = jwt.split('.');
  if (!verify('sha256', Buffer.from(`${head}.${body}`), pair.publicKey, Buffer.from(signature, 'base64url')))
    return false;
  const fields = Object.assign(
    {},
    ...[head, body].map((part) => JSON.parse(Buffer.from(part, 'base64url').toString())),
  );
  const now = Date.now() / 1000;
  const isCurrent = fields.iat <= now && now < fields.exp && fields.exp <= now + 3600;
  return isCurrent && Object.entries({ alg: 'RS256', ...expected }).every(([name, value]) => fields[name] === value);
}

/** The `error` with which to refuse a form, if any. */
function faultOf(form, { tokenUrl: aud, refreshToken }) {
  if (form.grant_type === 'urn:ietf:params:oauth:grant-type:jwt-bearer')
    return isSigned(form.assertion, { kid: 'k1', iss: ROBOT, sub: USER, scope: SCOPE, aud })
      ? undefined
      : 'invalid_grant';
  const x5t = createHash('sha1').update(new X509Certificate(CERTIFICATE).raw).digest('base64url');
  const isKnown =
    form.client_assertion_type === 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer'
      ? isSigned(form.client_assertion, { x5t, iss: CLIENT.clientId, sub: CLIENT.clientId, aud })
      : form.client_secret === CLIENT.clientSecret;
  if (!isKnown || form.client_id !== CLIENT.clientId) return 'invalid_client';
  if (form.scope !== SCOPE) return 'invalid_scope';
  if (form.grant_type === 'refresh_token') return form.refresh_token === refreshToken ? undefined : 'invalid_grant';
  return form.grant_type === 'client_credentials' ? undefined : 'unsupported_grant_type';
}

/** `script(nth)` may return `[status, body, headers]` in place of the usual answer, or 'hang'. Each refresh token works once. */
export async function startTokenEndpoint({ script = () => {}, expiresIn = 3600, certificate } = {}) {
  const endpoint = { forms: [], valid: new Set(), refreshToken: 'refresh-0' };
  function answer(form) {
    const error = faultOf(form, endpoint);
    if (error)
      return [400, { error, error_description: `Refused: ${JSON.stringify(form)} ${new URLSearchParams(form)}` }];
    const token = { access_token: `access-${endpoint.forms.length}`, token_type: 'Bearer', expires_in: expiresIn };
    endpoint.valid.add(token.access_token);
    if (form.refresh_token) token.refresh_token = endpoint.refreshToken = `refresh-${endpoint.forms.length}`;
    return [200, token];
  }
  async function handle(request, response) {
    const form = Object.fromEntries(new URLSearchParams(await text(request)));
    const action = script(endpoint.forms.push(form)) ?? answer(form);
    if (action === 'hang') return;
    response.writeHead(action[0], { 'content-type': 'application/json', ...action[2] }).end(JSON.stringify(action[1]));
  }
  const server = certificate ? createSecureServer(certificate, handle) : createServer(handle);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  endpoint.port = server.address().port;
  endpoint.tokenUrl = `${certificate ? 'https' : 'http'}://127.0.0.1:${endpoint.port}/token`;
  endpoint.oauth = { tokenUrl: endpoint.tokenUrl, scope: SCOPE };
  return endpoint;
}

/** Its refusal repeats the token, and it then hangs up, as some servers do. `tokens` lists all that it was shown. */
export async function startTokenServer(isValid, options) {
  const tokens = [];
  function script({ verb, line }) {
    if (verb !== 'AUTH' && verb !== 'RESPONSE') return undefined;
    // A long token does not fit on the line of the command.
    if (line === 'AUTH XOAUTH2') return '334 ';
    const said = Buffer.from(line.split(' ').at(-1), 'base64').toString();
    const [, user, token] = /^user=(.*)\x01auth=Bearer (.*)\x01\x01$/.exec(said);
    tokens.push(token);
    return user === USER && isValid(token) ? undefined : { reply: `535 5.7.8 ${token} is no good`, close: true };
  }
  return Object.assign(await startStrictServer({ extensions: ['PIPELINING', 'AUTH XOAUTH2'], script, ...options }), {
    tokens,
  });
}
