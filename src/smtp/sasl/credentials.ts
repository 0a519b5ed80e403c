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
  /** A function is asked on each new connection. */
  accessToken: string | (() => string | Promise<string>);
  /** It is `XOAUTH2` or `OAUTHBEARER`. Default: the first of these that the server offers. */
  method?: string;
}

/** A SASL mechanism of your own. */
interface CustomAuth {
  mechanism: string;
  start(server: { host: string; encrypted: boolean; mechanisms: readonly string[] }): SaslExchange;
}

export type Auth = PasswordAuth | TokenAuth | CustomAuth;

/** They are in order of preference. Many servers offer CRAM-MD5 although their password store cannot check it. */
export const PASSWORD_METHODS = ['PLAIN', 'LOGIN', 'SCRAM-SHA-256', 'CRAM-MD5'];
export const METHODS_WITH_IDENTITY = ['PLAIN', 'SCRAM-SHA-256'];
export const TOKEN_METHODS = ['XOAUTH2', 'OAUTHBEARER'];

const NO_OAUTH_FLOW = 'pass a function that gets the token as "accessToken"';
const FOREIGN = {
  pass: 'use "password"',
  username: 'use "user"',
  type: 'leave it out: "accessToken" means OAuth 2',
  clientId: NO_OAUTH_FLOW,
  clientSecret: NO_OAUTH_FLOW,
  refreshToken: NO_OAUTH_FLOW,
};

/** Reads the `auth` option. */
export function readAuth(options: Input, defaultUser?: string): Auth | undefined {
  const given = options.raw('auth');
  const has = (name: string): boolean => isRecord(given) && given[name] !== undefined;
  if (has('mechanism') || has('start')) return readCustomAuth(options);
  const isToken = has('accessToken');
  const known = isToken ? ['user', 'accessToken', 'method'] : ['user', 'password', 'identity', 'method', 'accessToken'];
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
