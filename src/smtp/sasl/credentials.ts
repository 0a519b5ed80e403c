import { type Issuer, type OAuth, readOAuth, type Route } from '../../oauth/options.js';
import { TokenSource } from '../../oauth/token-source.js';
import { type Input, Invalid, isRecord } from '../../validation/input.js';

/** One run of a SASL mechanism. The bytes are as they are before base64. */
export interface SaslExchange {
  initial?: Uint8Array;
  respond(challenge: Uint8Array): Uint8Array | Promise<Uint8Array>;
}

export interface PasswordAuth {
  user: string;
  password: string;
  /** Whom to act as, with PLAIN or SCRAM-SHA-256. */
  identity?: string;
  /** `PLAIN`, `LOGIN`, `SCRAM-SHA-256` or `CRAM-MD5`. Default: the first of these that the server offers. */
  method?: string;
}

export interface TokenAuth {
  user: string;
  /** A function is asked on each new connection, and once more, with `refused: true`, if the server refuses its token. */
  accessToken: string | ((context: { refused: boolean }) => string | Promise<string>);
  /** It is `XOAUTH2` or `OAUTHBEARER`. Default: the first of these that the server offers. */
  method?: string;
}

interface OAuthAuth extends Omit<TokenAuth, 'accessToken'> {
  /** How to get access tokens. One serves the whole pool, and is renewed before it expires. */
  oauth: OAuth;
}

/** The `oauth` option once it has been read. */
export interface TokenSourceAuth extends Omit<TokenAuth, 'accessToken'> {
  tokens: TokenSource;
}

/** A SASL mechanism of your own. */
interface CustomAuth {
  mechanism: string;
  start(server: { host: string; encrypted: boolean; mechanisms: readonly string[] }): SaslExchange;
}

export type Auth = PasswordAuth | TokenAuth | OAuthAuth | CustomAuth;
/** The checked `auth` option. */
export type Credentials = PasswordAuth | TokenAuth | TokenSourceAuth | CustomAuth;

/** What the other options say that bears on `auth`. */
interface AuthContext {
  user: string | undefined;
  issuer: Issuer | undefined;
  route: Route;
}

/** They are in order of preference. Many servers offer CRAM-MD5 although their password store cannot check it. */
export const PASSWORD_METHODS = ['PLAIN', 'LOGIN', 'SCRAM-SHA-256', 'CRAM-MD5'];
export const METHODS_WITH_IDENTITY = ['PLAIN', 'SCRAM-SHA-256'];
export const TOKEN_METHODS = ['XOAUTH2', 'OAUTHBEARER'];

const FOREIGN = {
  pass: 'use "password"',
  username: 'use "user"',
  type: 'leave it out: "oauth" or "accessToken" means OAuth 2',
  clientId: 'use oauth: { clientId }',
  clientSecret: 'use oauth: { clientSecret }',
  refreshToken: 'use oauth: { refreshToken }',
  accessUrl: 'use oauth: { tokenUrl }',
  serviceClient: 'use oauth: { serviceAccount }',
};

/** Reads the `auth` option. */
export function readAuth(options: Input, context: AuthContext): Credentials | undefined {
  const defaultUser = context.user;
  const given = options.raw('auth');
  const has = (name: string): boolean => isRecord(given) && given[name] !== undefined;
  if (has('mechanism') || has('start')) return readCustomAuth(options);
  if (has('oauth')) return readOAuthAuth(options, context);
  const isToken = has('accessToken');
  const known = isToken
    ? ['user', 'accessToken', 'method']
    : ['user', 'password', 'identity', 'method', 'accessToken', 'oauth'];
  const input = options.object('auth', { known, foreign: { ...FOREIGN, password: 'give either it or "accessToken"' } });
  if (!input) return undefined;
  if (defaultUser === undefined) input.require('user');
  const user = input.parseString('user', readCredential) ?? defaultUser ?? '';
  if (isToken) {
    const token = input.raw('accessToken');
    const accessToken =
      typeof token === 'function' ? (token as () => string) : input.parseString('accessToken', readToken);
    return { user, accessToken: accessToken ?? '', method: readMethod(input, TOKEN_METHODS) };
  }
  if (!has('pass')) input.require('password');
  return {
    user,
    password: input.parseString('password', readCredential) ?? '',
    identity: input.raw('identity') === '' ? undefined : input.parseString('identity', readCredential),
    method: readMethod(input, input.raw('identity') ? METHODS_WITH_IDENTITY : PASSWORD_METHODS),
  };
}

function readOAuthAuth(options: Input, { issuer, route }: AuthContext): TokenSourceAuth | undefined {
  const either = 'give either it or "oauth"';
  const foreign = { ...FOREIGN, password: either, accessToken: either };
  const input = options.object('auth', { known: ['user', 'oauth', 'method'], foreign });
  if (!input) return undefined;
  input.require('user');
  const user = input.parseString('user', readCredential) ?? '';
  const method = readMethod(input, TOKEN_METHODS);
  const settings = readOAuth(input, user, issuer);
  if (route.leavesThisMachine && settings?.tokenUrl.startsWith('http:'))
    input.report('oauth.tokenUrl', 'must be an https:// URL, since the proxy is on another machine');
  return settings && { user, method, tokens: new TokenSource(settings, route) };
}

/** NUL and Control-A separate the fields of PLAIN and of the OAuth mechanisms. */
function readCredential(text: string): string {
  if (text === '') throw new Invalid('must not be empty');
  if (/[\0\x01]/.test(text)) throw new Invalid('must not hold the control characters NUL or SOH');
  return text;
}

/** A token holds no spaces (RFC 6750 §2.1), but one from a file or a command ends in a line break. */
export function readToken(text: string): string {
  return readCredential(text.trim());
}

function readMethod(input: Input, methods: readonly string[]): string | undefined {
  return input.parseString('method', (text) => {
    if (methods.includes(text.toUpperCase())) return text.toUpperCase();
    throw new Invalid(`must be one of ${methods.join(', ')} with these credentials`);
  });
}

function readCustomAuth(options: Input): CustomAuth | undefined {
  const given = options.raw('auth') as CustomAuth;
  // It may be an object with state of its own, so further members are no mistake.
  const input = options.nested(
    'auth',
    { mechanism: given.mechanism, start: Reflect.get(given, 'start') },
    { known: ['mechanism', 'start'] },
  )!;
  input.require('mechanism', 'start');
  input.callback('start');
  const mechanism = input.parseString('mechanism', (text) => {
    // A mechanism's name has at most 20 letters, digits, hyphens and underscores (RFC 4422 §3.1).
    if (/^[\w-]{1,20}$/.test(text)) return text.toUpperCase();
    throw new Invalid('must be a SASL name: up to 20 letters, digits, hyphens or underscores');
  });
  return mechanism === undefined ? undefined : { mechanism, start: (server) => given.start(server) };
}
