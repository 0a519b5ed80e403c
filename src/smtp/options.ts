import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import { domainToASCII } from 'node:url';
import { phrase, term } from '../errors/wording.js';
import { type Issuer, issuerOfHost, type Route } from '../oauth/options.js';
import { type Input, Invalid, type Shape, withoutUndefined } from '../validation/input.js';
import type { Proxy } from './proxy.js';
import { type Auth, type Credentials, readAuth } from './sasl/credentials.js';

export type Security = 'tls' | 'starttls' | 'opportunistic' | 'none';

/** One line of the dialogue. Credentials and the content of messages are left out. */
export interface TraceEntry {
  /** Tells the connections of one process apart. */
  connection: number;
  direction: 'sent' | 'received';
  line: string;
}

/** How to reach a server and log in. An unknown option throws, and `undefined` means not given. */
export interface ConnectionOptions {
  host: string;
  /** Default: 587, or 465 when `security` is `'tls'`. */
  port?: number | string;
  /**
   * `'tls'` encrypts from the first byte, `'starttls'` requires the upgrade, and `'opportunistic'` upgrades when the server
   * offers to. Default: `'tls'` on ports 465 and 2465, else `'starttls'`.
   */
  security?: Security;
  /** These go to `tls.connect`: `ca`, a client's `cert` and `key`, `servername` and so on. */
  tls?: TlsOptions;
  auth?: Auth;
  /** Lets credentials cross an unencrypted link to an address that is not loopback. */
  allowInsecureAuth?: boolean;
  /** The name in EHLO. Default: this machine's, if it is fully qualified, else its IP address. */
  clientName?: string;
  /** The IP address of this machine to connect from. */
  localAddress?: string;
  /**
   * `false` waits for each reply before the next command, whatever the server offers. `'eager'` also sends the next
   * envelope behind the end of a message on any server that offers PIPELINING, and not only on those known to take it.
   */
  pipelining?: boolean | 'eager';
  /** `false` never uses BDAT, whatever the server offers. */
  chunking?: boolean;
  timeouts?: {
    /** Connecting, the TLS handshake and the greeting may each take this long. Default: 30 s. */
    connectMs?: number;
    /** A reply may take this long, and an upload may stand still this long. Default: 60 s. */
    commandMs?: number;
    /** The verdict on a message may take this long. Default: 10 min. */
    finalReplyMs?: number;
  };
  /**
   * The URL of a proxy, with `user:password@` if it wants a login: `socks5://`, `socks5h://` (the proxy looks up the
   * name), `http://` or `https://`. OAuth token requests go through it too.
   */
  proxy?: string;
  /** Returns a connected, unencrypted stream to the server, such as one through SSH. TLS is put on top of it. */
  createSocket?: (target: { host: string; port: number; signal: AbortSignal }) => Promise<Duplex>;
  trace?: (entry: TraceEntry) => void;
}

/** Checked options with their defaults. They hold secrets, so they live only in private fields. */
export interface ConnectionSettings
  extends Omit<ConnectionOptions, 'timeouts' | 'auth' | 'proxy'>, Required<NonNullable<ConnectionOptions['timeouts']>> {
  port: number;
  security: Security;
  pipelining: boolean | 'eager';
  chunking: boolean;
  auth?: Credentials;
  proxy?: Proxy;
}

const PROXY_PORTS = { socks5: 1080, socks5h: 1080, http: 80, https: 443 };

export const CONNECTION_SHAPE = {
  known:
    'host port security tls auth allowInsecureAuth clientName localAddress pipelining chunking timeouts proxy createSocket trace'.split(
      ' ',
    ),
  foreign: {
    secure: "use security: 'tls' for true, or 'starttls' for false",
    ssl: "use security: 'tls'",
    requireTLS: "use security: 'starttls', which is the default",
    ignoreTLS: "use security: 'none'",
    opportunisticTLS: "use security: 'opportunistic'",
    hostname: 'use "host"',
    name: 'use "clientName"',
    user: 'use auth: { user, password }',
    pass: 'use auth: { user, password }',
    password: 'use auth: { user, password }',
    authMethod: 'use auth: { method }',
    connectionTimeout: 'use timeouts: { connectMs }',
    greetingTimeout: 'use timeouts: { connectMs }',
    socketTimeout: 'use timeouts: { commandMs }',
    logger: 'use "trace"',
    debug: 'use "trace"',
  },
} satisfies Shape;

const TLS_SHAPE = {
  known: `ca cert key pfx passphrase servername rejectUnauthorized checkServerIdentity minVersion maxVersion ciphers crl
    sigalgs ecdhCurve dhparam honorCipherOrder secureOptions secureProtocol secureContext session sessionIdContext
    sessionTimeout ticketKeys minDHSize enableTrace requestCert requestOCSP ALPNProtocols pskCallback clientCertEngine
    privateKeyEngine privateKeyIdentifier allowPartialTrustChain highWaterMark`.split(/\s+/),
};
const IMPLICIT_TLS_PORTS = [465, 2465];
const HOST_NAME = /^[\w-]{1,63}(\.[\w-]{1,63})*\.?$/;

export function readConnectionSettings(
  input: Input,
  defaults: { host?: string; user?: string; issuer?: Issuer } = {},
): ConnectionSettings {
  if (defaults.host === undefined) input.require('host');
  const givenSecurity = input.oneOf('security', ['tls', 'starttls', 'opportunistic', 'none']);
  const port = input.parse('port', readPort) ?? (givenSecurity === 'tls' ? 465 : 587);
  const timeouts = input.object('timeouts', { known: ['connectMs', 'commandMs', 'finalReplyMs'] });
  if (input.has('localAddress') && input.has('createSocket')) {
    input.report('localAddress', 'has no effect beside createSocket; bind the socket there');
  }
  if (input.has('proxy') && input.has('createSocket'))
    input.report('proxy', 'cannot stand beside createSocket; give one');
  const host = input.parseString('host', readHost) ?? defaults.host ?? '';
  const localAddress = input.parseString('localAddress', readIpAddress);
  const proxy = input.parseString('proxy', readProxy);
  const connectMs = timeouts?.duration('connectMs') ?? 30_000;
  const route: Route = {
    timeoutMs: connectMs,
    tunnel: proxy && (async (target) => (await import('./proxy.js')).openTunnel(proxy, target, localAddress)),
    leavesThisMachine: proxy !== undefined && !isLocalHost(proxy.host),
  };
  return {
    host,
    port,
    security: givenSecurity ?? (IMPLICIT_TLS_PORTS.includes(port) ? 'tls' : 'starttls'),
    tls: input.object('tls', TLS_SHAPE) && withoutUndefined(input.raw('tls') as TlsOptions),
    auth: readAuth(input, { user: defaults.user, issuer: defaults.issuer ?? issuerOfHost(host), route }),
    allowInsecureAuth: input.boolean('allowInsecureAuth'),
    clientName: input.parseString('clientName', readClientName),
    localAddress,
    proxy,
    pipelining: input.parse('pipelining', readPipelining) ?? true,
    chunking: input.boolean('chunking') ?? true,
    connectMs,
    commandMs: timeouts?.duration('commandMs') ?? 60_000,
    finalReplyMs: timeouts?.duration('finalReplyMs') ?? 600_000,
    createSocket: input.callback('createSocket'),
    trace: input.callback('trace'),
  };
}

function isLocalHost(host: string): boolean {
  return host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'));
}

/** No part of the URL goes into an error, since any may be a piece of the password. */
function readProxy(given: string): Proxy {
  const text = given.trim();
  const protocol = /^(socks5h?|https?):\/\//i.exec(text)?.[1]?.toLowerCase() as Proxy['protocol'] | undefined;
  if (!protocol) throw new Invalid('must be a URL that starts with socks5://, socks5h://, http:// or https://');
  try {
    const { hostname, port, username, password } = new URL(text);
    // A login with a / or a # in it would be read as the host.
    if (!/^[^/?#]+\/?$/.test(text.slice(protocol.length + 3))) throw new Error('It has a path.');
    const login = { user: decodeURIComponent(username), password: decodeURIComponent(password) };
    const address = { host: readHost(hostname), port: port ? readPort(port) : PROXY_PORTS[protocol] };
    return { protocol, ...address, login: username || password ? login : undefined };
  } catch {
    throw new Invalid(
      `must look like ${protocol}://user:password@host:port, with the user and password percent-encoded`,
    );
  }
}

function readPipelining(value: unknown): boolean | 'eager' {
  if (typeof value === 'boolean' || value === 'eager') return value;
  throw new Invalid("must be true, false or 'eager'");
}

function readPort(value: unknown): number {
  const port = typeof value === 'string' && /^\d+$/.test(value.trim()) ? Number(value) : value;
  if (typeof port === 'number' && Number.isInteger(port) && port >= 1 && port <= 65_535) return port;
  throw new Invalid('must be a whole number from 1 to 65535');
}

function readHost(text: string): string {
  const host = text.trim().replace(/^\[(.*)\]$/, '$1');
  if (isIP(host)) return host;
  if (host.includes('://'))
    throw new Invalid(phrase`must be a name; ${term('url.argument', 'a URL is the first argument of new Mailer()')}`);
  if (/:\d+$/.test(host))
    throw new Invalid(phrase`must be a name without a port; use ${term('port', 'the "port" option')}`);
  const ascii = /^[\w.\u0080-\uffff-]+$/.test(host) && /[^ -~]/.test(host) ? domainToASCII(host) : host;
  if (HOST_NAME.test(ascii)) return ascii;
  throw new Invalid('must be a host name or an IP address');
}

/** RFC 5321 §4.1.3 wants an IP address in brackets. */
export function addressLiteralOf(ip: string): string {
  return ip.includes(':') ? `[IPv6:${ip.split('%', 1)[0]}]` : `[${ip}]`;
}

function readClientName(text: string): string {
  const ip = /^\[(?:IPv6:)?(.*)\]$/i.exec(text)?.[1] ?? text;
  if (isIP(ip)) return addressLiteralOf(ip);
  if (text.length <= 253 && HOST_NAME.test(text) && !text.includes('_')) return text;
  throw new Invalid('must be a host name of letters, digits, hyphens and dots, or an IP address');
}

function readIpAddress(text: string): string {
  if (isIP(text)) return text;
  throw new Invalid('must be an IP address');
}
