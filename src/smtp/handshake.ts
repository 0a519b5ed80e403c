import { BlockList, connect, isIP, Socket } from 'node:net';
import { hostname } from 'node:os';
import { Duplex } from 'node:stream';
import { connect as connectTls } from 'node:tls';
import { onAbort } from '../async/abort.js';
import { inMicrotask } from '../async/next-turn.js';
import { amend, MailError, messageOf, type Reply, systemCodeOf, toMailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/wording.js';
import { Connection } from './connection.js';
import { isPositive, refusal } from './failures.js';
import { addressLiteralOf, type ConnectionSettings } from './options.js';
import { serverNameOf } from './server-name.js';
import { logIn, type TokenRenewal } from './sasl/login.js';
import { type Extensions, readExtensions, Session } from './session.js';

/** Connects, reads the greeting, says EHLO, encrypts and logs in. A background session does not keep the process alive. */
export async function openSession(
  settings: ConnectionSettings,
  signal: AbortSignal | undefined,
  isBackground = false,
): Promise<Session> {
  const renewal: TokenRenewal = {};
  try {
    return await openOnce(settings, signal, isBackground, renewal);
  } catch (error) {
    if (renewal.refusedToken === undefined) throw error;
    // A refused token is renewed once. That takes a new connection, since many servers hang up after a failed login.
    return openOnce(settings, signal, isBackground, renewal);
  }
}

async function openOnce(
  settings: ConnectionSettings,
  signal: AbortSignal | undefined,
  isBackground: boolean,
  renewal: TokenRenewal,
): Promise<Session> {
  const connection = new Connection(settings, isBackground);
  const stopWatching = onAbort(signal, (error) => connection.destroy(error));
  try {
    const greeting = await reachGreeting(connection, settings);
    const extensions = await negotiate(connection, settings);
    if (settings.auth) {
      const isPrivate = connection.isEncrypted || staysOnThisMachine(connection, settings);
      await logIn(connection, settings, extensions.get('AUTH') ?? [], isPrivate, renewal);
    }
    connection.throwIfDestroyed();
    return new Session(connection, greeting, extensions, settings);
  } catch (cause) {
    const error = toMailError(cause, 'CONNECTION_FAILED', `Cannot connect to ${connection.server}`);
    connection.destroy(error);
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

/** Node's 250 ms gives up on a working address across an ocean. */
const NEXT_ADDRESS_AFTER_MS = 2000;

const loopback = new BlockList();
loopback.addSubnet('127.0.0.0', 8);
loopback.addAddress('::1', 'ipv6');

export async function dial(connection: Connection, settings: ConnectionSettings): Promise<void> {
  const { host, port, localAddress, proxy } = settings;
  if (!settings.createSocket && !proxy) {
    const from = localAddress ? { localAddress, family: isIP(localAddress) } : {};
    const options = {
      host,
      port,
      ...from,
      autoSelectFamily: true,
      autoSelectFamilyAttemptTimeout: NEXT_ADDRESS_AFTER_MS,
    };
    return connection.dial((onReady) => connect(options, onReady));
  }
  const stream = await connection.within(
    proxy ? `the proxy ${serverNameOf(proxy)}` : 'createSocket',
    settings.connectMs,
    async () =>
      proxy
        ? (await import('./proxy.js')).openTunnel(proxy, { host, port, signal: connection.signal }, localAddress)
        : callersStream(connection, settings),
  );
  return connection.dial((onReady) => {
    if (stream instanceof Socket && stream.connecting) stream.once('connect', onReady);
    else inMicrotask(onReady);
    return stream;
  });
}

function startTls(connection: Connection, { host, tls }: ConnectionSettings): Promise<void> {
  const { socket } = connection;
  // RFC 6066 §3: the server name is never an IP address, and has no trailing dot.
  const servername = isIP(host) ? undefined : host.replace(/\.$/, '');
  return connection.upgrade((onReady) => connectTls({ servername, ...tls, host, socket }, onReady));
}

/** Through a proxy, the socket's far end is only the first hop, so the server's name must be local too. */
function staysOnThisMachine({ socket }: Connection, { host, createSocket, proxy }: ConnectionSettings): boolean {
  const farEnd = socket instanceof Socket ? socket.remoteAddress : undefined;
  if (!createSocket && !proxy) return farEnd !== undefined && isLoopback(farEnd);
  return (host === 'localhost' || isLoopback(host)) && (farEnd === undefined || isLoopback(farEnd));
}

function isLoopback(host: string): boolean {
  return isIP(host) !== 0 && loopback.check(host, isIP(host) === 6 ? 'ipv6' : 'ipv4');
}

async function callersStream(
  connection: Connection,
  { host, port, createSocket }: ConnectionSettings,
): Promise<Duplex> {
  let stream: unknown;
  try {
    stream = await createSocket!({ host, port, signal: connection.signal });
  } catch (error) {
    if (error instanceof MailError) throw error;
    // The error is not kept as the cause: those of proxy clients carry their options, password included.
    const message = `Cannot connect to ${connection.server}: createSocket failed: ${messageOf(error) || systemCodeOf(error)}`;
    throw new MailError('CONNECTION_FAILED', message, { retryable: true });
  }
  if (!(stream instanceof Duplex)) {
    throw new MailError('INVALID_OPTIONS', 'createSocket must resolve to a socket or another Duplex stream.');
  }
  if (stream.readableEncoding) {
    stream.destroy();
    throw new MailError(
      'INVALID_OPTIONS',
      'The stream from createSocket must give bytes: do not set an encoding on it.',
    );
  }
  // It may come after the deadline, when nobody is left to take it.
  stream.on('error', () => {});
  void connection.destroyed.then(() => stream.destroy());
  return stream;
}

const FULLY_QUALIFIED = /^([a-z\d]([a-z\d-]{0,61}[a-z\d])?\.)+[a-z]([a-z\d-]{0,61}[a-z\d])?$/i;
const NOT_PUBLIC = /^localhost\.|\.(localdomain|localhost|local)$/i;

/** The name for EHLO (RFC 5321 §4.1.4). Google's relay answers `localhost` with a misleading "421 try again later". */
export function defaultClientName(machineName: string, localAddress: string | undefined): string {
  if (FULLY_QUALIFIED.test(machineName) && !NOT_PUBLIC.test(machineName)) return machineName;
  const ip = localAddress?.replace(/^::ffff:(?=\d+\.)/i, '') ?? '';
  return addressLiteralOf(isIP(ip) ? ip : '127.0.0.1');
}
