import { TLSSocket } from 'node:tls';
import { MailError } from '../../../errors/mail-error.js';
import { openSession } from '../../../smtp/handshake.js';
import { type ConnectionSettings, serverNameOf } from '../../../smtp/options.js';
import type { Session } from '../../../smtp/session.js';
import { inTermsOfFlags } from '../../errors.js';

/** One thing that `doctor` looked at. */
export interface Check {
  name: 'connection' | 'tls' | 'certificate' | 'extensions' | 'login' | 'spf' | 'dmarc' | 'dkim';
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

/**
 * The first connection takes any certificate, in order to show it, and so never has the credentials.
 * They go only over a second one, which verifies as sending does.
 */
export async function* checkServer(settings: ConnectionSettings): AsyncGenerator<Check> {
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
  yield { name: 'login', ...(await checkLogin(settings, isUntrusted, session.extensions.has('AUTH'))) };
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
