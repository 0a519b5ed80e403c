import { TLSSocket } from 'node:tls';
import { MailError } from '../../../errors/mail-error.js';
import type { ServerSettings } from '../../../mailer/options.js';
import { openSession } from '../../../smtp/handshake.js';
import type { ConnectionSettings } from '../../../smtp/options.js';
import { serverNameOf } from '../../../smtp/server-name.js';
import type { Session } from '../../../smtp/session.js';
import { inTermsOfFlags } from '../../errors.js';

/** One thing that `doctor` looked at. */
export interface Check {
  name: 'connection' | 'tls' | 'certificate' | 'extensions' | 'token' | 'login' | 'spf' | 'dmarc' | 'dkim';
  /** With several servers: the one that it is about. */
  server?: string;
  status: 'ok' | 'warning' | 'failed' | 'skipped';
  detail: string;
  fix?: string;
  /** With `failed`: it may pass by itself. */
  retryable?: boolean;
  /** What was seen, for scripts. */
  facts?: object;
}

export type Finding = Omit<Check, 'name'>;

/** The library's message names the fix. */
export function failureOf(error: unknown): Finding {
  if (!(error instanceof MailError)) throw error;
  return { status: 'failed', detail: inTermsOfFlags(error), retryable: error.retryable, facts: { code: error.code } };
}

const DAY_MS = 86_400_000;
const EXPIRY_WARNING_DAYS = 14;

export async function* checkServers(servers: readonly ServerSettings[]): AsyncGenerator<Check> {
  for (const { name, connection } of servers)
    for await (const check of checkServer(connection)) yield servers.length > 1 ? { ...check, server: name } : check;
}

/**
 * The first connection takes any certificate, in order to show it, and so never has the credentials.
 * They go only over a second one, which verifies as sending does.
 */
async function* checkServer(settings: ConnectionSettings): AsyncGenerator<Check> {
  const anonymous = { ...settings, auth: undefined };
  let session: Session;
  try {
    session = await openSession({ ...anonymous, tls: { ...settings.tls, rejectUnauthorized: false } }, undefined);
  } catch (error) {
    yield {
      name: error instanceof MailError && error.code === 'TLS_FAILED' ? 'tls' : 'connection',
      ...failureOf(error),
    };
    return;
  }
  const { socket } = session.connection;
  const tls = session.connection.isEncrypted && socket instanceof TLSSocket ? socket : undefined;
  const [encryption, certificate] = [describeTls(tls, settings), tls && describeCertificate(tls)];
  await session.quit();

  yield { name: 'connection', status: 'ok', detail: serverNameOf(settings) };
  yield { name: 'tls', ...encryption };
  const isUntrusted = certificate?.status === 'failed';
  if (certificate) {
    const fix = isUntrusted ? (await tryToOpen(anonymous))?.detail : certificate.fix;
    yield { name: 'certificate', ...certificate, fix };
  }
  const offered = Array.from(session.extensions, ([name, parameters]) => [name, ...parameters].join(' '));
  const facts = Object.fromEntries(session.extensions);
  yield { name: 'extensions', status: 'ok', detail: offered.join(', ') || 'none', facts };
  const token = await checkToken(settings);
  if (token) yield { name: 'token', ...token };
  if (token?.status === 'failed')
    yield { name: 'login', status: 'skipped', detail: 'There is no token to log in with.' };
  else yield { name: 'login', ...(await checkLogin(settings, isUntrusted, session.extensions.has('AUTH'))) };
}

/** The login then uses the same token. */
async function checkToken({ auth }: ConnectionSettings): Promise<Finding | undefined> {
  if (!auth || !('tokens' in auth)) return undefined;
  return auth.tokens
    .get()
    .then((): Finding => ({ status: 'ok', detail: 'The endpoint gave an access token.' }), failureOf);
}

function describeTls(socket: TLSSocket | undefined, { security }: ConnectionSettings): Finding {
  if (!socket)
    return {
      status: 'warning',
      detail: 'Not encrypted.',
      fix: 'Unless the server is on this machine, use --security starttls.',
    };
  const facts = { protocol: socket.getProtocol(), cipher: socket.getCipher().name };
  const how = security === 'tls' ? 'from the first byte' : 'after STARTTLS';
  return { status: 'ok', detail: `${facts.protocol} with ${facts.cipher}, ${how}`, facts };
}

function describeCertificate(socket: TLSSocket): Finding {
  const certificate = socket.getPeerX509Certificate();
  if (!certificate) return { status: 'failed', detail: 'The server showed none.' };
  const facts = {
    trusted: socket.authorized,
    subject: certificate.subject?.replaceAll('\n', ', '),
    names: certificate.subjectAltName,
    issuer: certificate.issuer?.replaceAll('\n', ', '),
    validFrom: new Date(certificate.validFrom),
    validTo: new Date(certificate.validTo),
    fingerprint256: certificate.fingerprint256,
  };
  const [from, to] = [facts.validFrom, facts.validTo].map((date) => (date.toJSON() ?? 'unknown').slice(0, 10));
  const detail = [
    facts.trusted ? 'Trusted.' : `Not trusted (${String(socket.authorizationError)}).`,
    `Subject: ${facts.subject ?? 'none'}`,
    `Names:   ${facts.names ?? 'none'}`,
    `Issuer:  ${facts.issuer ?? 'none'}`,
    `Valid:   ${from} to ${to}`,
    `SHA-256: ${facts.fingerprint256}`,
  ].join('\n');
  if (!facts.trusted) return { status: 'failed', detail, facts };
  if (facts.validTo.getTime() - Date.now() > EXPIRY_WARNING_DAYS * DAY_MS) return { status: 'ok', detail, facts };
  return { status: 'warning', detail, fix: `It expires within ${EXPIRY_WARNING_DAYS} days. Have it renewed.`, facts };
}

async function checkLogin(settings: ConnectionSettings, isUntrusted: boolean, isOffered: boolean): Promise<Finding> {
  if (!settings.auth) {
    const fix = isOffered ? 'If the server wants one, set SMTP_USER and SMTP_PASSWORD.' : undefined;
    return { status: 'skipped', detail: 'No credentials were given.', fix };
  }
  if (isUntrusted)
    return { status: 'skipped', detail: 'The credentials were not sent, since the certificate is not trusted.' };
  // The user is left out: with some providers it is the secret.
  return (await tryToOpen(settings)) ?? { status: 'ok', detail: 'The server accepts the credentials.' };
}

/** Returns the failure, if there is one. */
async function tryToOpen(settings: ConnectionSettings): Promise<Finding | undefined> {
  // Said outright, since NODE_TLS_REJECT_UNAUTHORIZED would otherwise decide.
  const verifying = { ...settings, tls: { ...settings.tls, rejectUnauthorized: true } };
  return openSession(verifying, undefined).then((session) => session.quit().then(() => undefined), failureOf);
}
