import { BlockList, connect, isIP, isIPv6, Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { connect as connectTls } from 'node:tls';
import { MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';
import type { Connection } from './connection.js';
import type { ConnectionSettings } from './options.js';

/** Node's 250 ms gives up on a working address across an ocean. */
const NEXT_ADDRESS_AFTER_MS = 2000;

const loopback = new BlockList();
loopback.addSubnet('127.0.0.0', 8);
loopback.addAddress('::1', 'ipv6');

export async function dial(connection: Connection, settings: ConnectionSettings): Promise<void> {
  const { host, port, localAddress } = settings;
  if (!settings.createSocket) {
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
  const stream = await connection.within('createSocket', settings.connectMs, () => callersStream(connection, settings));
  return connection.dial((onReady) => {
    if (stream instanceof Socket && stream.connecting) stream.once('connect', onReady);
    else queueMicrotask(onReady);
    return stream;
  });
}

export function startTls(connection: Connection, { host, tls }: ConnectionSettings): Promise<void> {
  const { socket } = connection;
  // RFC 6066 §3: the server name is never an IP address, and has no trailing dot.
  const servername = isIP(host) ? undefined : host.replace(/\.$/, '');
  return connection.upgrade((onReady) => connectTls({ servername, ...tls, host, socket }, onReady));
}

/** Through a proxy, the socket's far end is only the first hop, so the server's name must be local too. */
export function staysOnThisMachine({ socket }: Connection, { host, createSocket }: ConnectionSettings): boolean {
  const farEnd = socket instanceof Socket ? socket.remoteAddress : undefined;
  if (!createSocket) return farEnd !== undefined && isLoopback(farEnd);
  return (host === 'localhost' || isLoopback(host)) && (farEnd === undefined || isLoopback(farEnd));
}

function isLoopback(host: string): boolean {
  return isIP(host) !== 0 && loopback.check(host, isIPv6(host) ? 'ipv6' : 'ipv4');
}

async function callersStream(
  connection: Connection,
  { host, port, createSocket }: ConnectionSettings,
): Promise<Duplex> {
  const unwanted = new AbortController();
  void connection.retired.then(() => unwanted.abort());
  let stream: unknown;
  try {
    stream = await createSocket!({ host, port, signal: unwanted.signal });
  } catch (error) {
    if (error instanceof MailError) throw error;
    // Not kept as the cause: the errors of proxy clients carry their options, password included.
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
  void connection.retired.then(() => stream.destroy());
  return stream;
}
