import { Socket } from 'node:net';
import { hostname } from 'node:os';
import { amend, MailError, type Reply, toMailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/phrase.js';
import { onAbort } from '../waiting/abort.js';
import { defaultClientName } from './client-name.js';
import { Connection } from './connection.js';
import { dial, startTls, staysOnThisMachine } from './dial.js';
import { type Extensions, readExtensions } from './extensions.js';
import type { ConnectionSettings } from './options.js';
import { isPositive, refusal } from './failures.js';
import { logIn } from './sasl/login.js';
import { Session } from './session.js';

/** Connects, reads the greeting, says EHLO, encrypts and logs in. A background session does not keep the process alive. */
export async function openSession(
  settings: ConnectionSettings,
  signal: AbortSignal | undefined,
  isBackground = false,
): Promise<Session> {
  const connection = new Connection(settings, isBackground);
  const stopWatching = onAbort(signal, (error) => connection.retire(error));
  try {
    const greeting = await reachGreeting(connection, settings);
    const extensions = await negotiate(connection, settings);
    if (settings.auth) {
      const isPrivate = connection.isEncrypted || staysOnThisMachine(connection, settings);
      await logIn(connection, settings, extensions.get('AUTH') ?? [], isPrivate);
    }
    connection.throwIfRetired();
    return new Session(connection, greeting, extensions, settings);
  } catch (cause) {
    const error = toMailError(cause, 'CONNECTION_FAILED', `Cannot connect to ${connection.server}`);
    connection.retire(error);
    const details = { server: connection.server, diagnosis: { step: 'greeting' } } as const;
    if (error.code !== 'PROTOCOL_VIOLATION') throw amend(error, details);
    const message = phrase`${error.wording} Check that host and port are those of an SMTP server.`;
    throw amend(error, { ...details, retryable: false }, message);
  } finally {
    stopWatching();
  }
}

async function reachGreeting(connection: Connection, settings: ConnectionSettings): Promise<Reply> {
  const isImplicitTls = settings.security === 'tls';
  const greeting = connection.expectGreeting();
  await dial(connection, settings);
  if (isImplicitTls) await startTls(connection, settings);
  connection.startWaiting();
  const reply = await greeting.catch((error: MailError) => {
    if (isImplicitTls || error.code !== 'TIMEOUT') throw error;
    throw amend(
      error,
      {},
      phrase`${error.wording} If this port starts with TLS, as 465 does, use ${term('security', "security: 'tls'", 'tls')} (smtps:// in a URL).`,
    );
  });
  if (reply.code !== 220) throw refusal('CONNECTION_FAILED', connection, 'the connection', reply);
  return reply;
}

async function negotiate(connection: Connection, settings: ConnectionSettings): Promise<Extensions> {
  const { socket } = connection;
  const name =
    settings.clientName ?? defaultClientName(hostname(), socket instanceof Socket ? socket.localAddress : undefined);
  const extensions = await sayHello(connection, settings, name);
  const isRequired = settings.security === 'starttls';
  if (!isRequired && !(settings.security === 'opportunistic' && extensions.has('STARTTLS'))) return extensions;
  if (!extensions.has('STARTTLS')) throw noStartTls(connection);

  const reply = await connection.command('STARTTLS');
  if (reply.code !== 220) {
    if (isRequired || reply.code < 400 || reply.code === 421)
      throw refusal('TLS_FAILED', connection, 'STARTTLS', reply);
    return extensions;
  }
  // Plaintext behind the 220 would pass for replies from inside TLS (CVE-2011-0411).
  if (connection.isMidReply) {
    throw new MailError(
      'PROTOCOL_VIOLATION',
      `${connection.server} sent unencrypted bytes after agreeing to STARTTLS.`,
    );
  }
  await startTls(connection, settings);
  // RFC 3207 §4.2: what was offered in the clear no longer counts.
  return sayHello(connection, settings, name);
}

async function sayHello(connection: Connection, settings: ConnectionSettings, name: string): Promise<Extensions> {
  const ehlo = await connection.command(`EHLO ${name}`);
  if (isPositive(ehlo)) return readExtensions(ehlo);
  // RFC 5321 §3.2 falls back to HELO, which offers neither STARTTLS nor AUTH.
  if (ehlo.code < 500) throw refusal('CONNECTION_FAILED', connection, 'EHLO', ehlo);
  if (settings.security === 'starttls' && !connection.isEncrypted) throw noStartTls(connection, ehlo);
  if (settings.auth) throw refusal('AUTH_FAILED', connection, 'EHLO, which a login needs', ehlo);
  const helo = await connection.command(`HELO ${name}`).catch((error: MailError) => {
    if (error.code !== 'CONNECTION_LOST') throw error;
    return ehlo;
  });
  if (!isPositive(helo)) throw refusal('CONNECTION_FAILED', connection, helo === ehlo ? 'EHLO' : 'HELO', helo);
  return new Map();
}

function noStartTls(connection: Connection, ehlo?: Reply): MailError {
  const fix = phrase`For a local mail catcher, use ${term('security', "security: 'none'", 'none')} (?security=none in a URL). Otherwise check the port.`;
  if (ehlo) return refusal('TLS_FAILED', connection, 'EHLO, which STARTTLS needs', ehlo, fix);
  return new MailError(
    'TLS_FAILED',
    phrase`${connection.server} does not offer STARTTLS, so mail would travel unencrypted. ${fix}`,
  );
}
