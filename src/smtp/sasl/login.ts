import { amend, formatReply, MailError, messageOf, type Reply } from '../../errors/mail-error.js';
import { joinPhrases, phrase, quote, term } from '../../errors/wording.js';
import { MAX_DELAY_MS } from '../../validation/input.js';
import { type Connection, HIDDEN } from '../connection.js';
import { loginFix, refusal, USE_STARTTLS, USE_TOKEN } from '../failures.js';
import type { ConnectionSettings } from '../options.js';
import {
  type Credentials,
  METHODS_WITH_IDENTITY,
  PASSWORD_METHODS,
  readToken,
  TOKEN_METHODS,
  type TokenAuth,
  type TokenSourceAuth,
} from './credentials.js';
import { callersExchange, type Exchange, passwordExchange, tokenExchange } from './mechanisms.js';

/** A command may not be longer, without its CRLF (RFC 5321 §4.5.3.1.4). */
const MAX_COMMAND_OCTETS = 510;
const MAX_CHALLENGES = 20;
/** These are about the mechanism. After any other refusal, a second try would count as another wrong password. */
const MECHANISM_REFUSALS = [502, 504, 534];

const NEEDS_TLS = [530, 538];

interface Refused {
  method: string;
  reply: Reply;
  detail: string | undefined;
}

/** What one login leaves for the next, when the server has refused a token for which there may be a better one. */
export interface TokenRenewal {
  refusedToken?: string;
}

/** Runs AUTH (RFC 4954). `isPrivate` says that the link is encrypted or does not leave this machine. */
export async function logIn(
  connection: Connection,
  settings: ConnectionSettings,
  offered: readonly string[],
  isPrivate: boolean,
  renewal: TokenRenewal,
): Promise<void> {
  const auth = settings.auth!;
  if (!isPrivate && !settings.allowInsecureAuth) {
    const fix = phrase`Use ${USE_STARTTLS} or 'tls', or accept the risk with ${term('allowInsecureAuth', 'allowInsecureAuth: true')}.`;
    throw new MailError(
      'AUTH_FAILED',
      phrase`The link to ${connection.server} is not encrypted, so the credentials were not sent. ${fix}`,
    );
  }
  const methods = chooseMethods(connection, auth, offered, isPrivate);
  const token =
    'accessToken' in auth || 'tokens' in auth ? await tokenFor(connection, settings, auth, renewal) : undefined;
  const startExchange = exchangeStarter(connection, settings, offered, token);
  const refused: Refused[] = [];
  for (const method of methods) {
    const exchange = await runMechanism(connection, settings, method, () => startExchange(method));
    const reply = await converse(connection, settings, method, exchange).catch((error: MailError) => {
      // A server may hang up after its refusal, which is then the cause.
      throw refused.length > 0 && error.code === 'CONNECTION_LOST' ? loginRefused(connection, auth, refused) : error;
    });
    if (reply.code === 235) {
      const doubt = exchange.doubt?.();
      if (doubt) throw mechanismFailed(connection, method, doubt);
      return connection.transcript.stopHiding();
    }
    refused.push({ method, reply, detail: exchange.detail?.() });
    if (MECHANISM_REFUSALS.includes(reply.code)) continue;
    const canRenew = 'tokens' in auth || ('accessToken' in auth && typeof auth.accessToken === 'function');
    if (canRenew && reply.code >= 500 && !NEEDS_TLS.includes(reply.code)) renewal.refusedToken = token;
    break;
  }
  throw loginRefused(connection, auth, refused);
}

function chooseMethods(
  { server, isEncrypted }: Connection,
  auth: Credentials,
  offered: readonly string[],
  isPrivate: boolean,
): string[] {
  const wanted = methodsFor(auth, isPrivate);
  const methods = wanted.filter((method) => offered.includes(method));
  if (methods.length > 0) return methods;
  if (offered.length === 0) {
    const otherwise = isEncrypted
      ? 'its submission port, 587 or 465'
      : phrase`${USE_STARTTLS}: most servers offer it only over TLS`;
    const fix = phrase`${term('auth.none', 'Leave auth out')}, or use ${otherwise}.`;
    throw new MailError('AUTH_FAILED', phrase`${server} does not offer AUTH, but credentials were given. ${fix}`);
  }
  const wantsToken = 'password' in auth && !auth.method && offered.some((method) => TOKEN_METHODS.includes(method));
  const fix = wantsToken
    ? phrase`Use ${USE_TOKEN}.`
    : phrase`Change ${term('auth.change', 'auth')} to fit one that it offers.`;
  throw new MailError(
    'AUTH_FAILED',
    phrase`${server} offers AUTH ${offered.join(' ')}, but not ${wanted.join(' or ')}. ${fix}`,
  );
}

function methodsFor(auth: Credentials, isPrivate: boolean): readonly string[] {
  if ('mechanism' in auth) return [auth.mechanism];
  if (auth.method) return [auth.method];
  if ('accessToken' in auth || 'tokens' in auth) return TOKEN_METHODS;
  // Where others can listen, those that keep the password off the wire come first.
  const methods = isPrivate ? PASSWORD_METHODS : [...PASSWORD_METHODS.slice(2), ...PASSWORD_METHODS.slice(0, 2)];
  return auth.identity ? methods.filter((method) => METHODS_WITH_IDENTITY.includes(method)) : methods;
}

function exchangeStarter(
  connection: Connection,
  settings: ConnectionSettings,
  mechanisms: readonly string[],
  token: string | undefined,
): (method: string) => Exchange {
  const auth = settings.auth!;
  if ('mechanism' in auth) {
    return () => callersExchange(auth.start({ host: settings.host, encrypted: connection.isEncrypted, mechanisms }));
  }
  if ('password' in auth) {
    connection.transcript.hide(auth.password);
    return (method) => passwordExchange(method, auth);
  }
  return (method) => tokenExchange(method, auth.user, token!, settings);
}

async function tokenFor(
  connection: Connection,
  { connectMs, commandMs }: ConnectionSettings,
  auth: TokenAuth | TokenSourceAuth,
  { refusedToken }: TokenRenewal,
): Promise<string> {
  let token: string;
  if ('tokens' in auth) {
    if (refusedToken !== undefined) auth.tokens.discard(refusedToken);
    // The request has `connectMs`, and `onRefreshToken` the rest.
    const timeoutMs = Math.min(connectMs + commandMs, MAX_DELAY_MS);
    token = await connection.within('an access token', timeoutMs, () => auth.tokens.get(connection.signal));
  } else {
    const refused = refusedToken !== undefined;
    token = await connection.within('the accessToken function', commandMs, () => fetchToken(auth, refused));
  }
  connection.transcript.hide(token, refusedToken ?? '');
  return token;
}

/** The function's own error is not kept as the cause: those of OAuth libraries carry the request, with its secrets. */
async function fetchToken({ accessToken }: TokenAuth, refused: boolean): Promise<string> {
  let token: unknown;
  try {
    token = typeof accessToken === 'string' ? accessToken : await accessToken({ refused });
  } catch (error) {
    const message = phrase`${term('auth.tokenFunctionFailed', 'The accessToken function failed: ')}${messageOf(error)}`;
    throw new MailError('AUTH_FAILED', message, { retryable: true });
  }
  try {
    return readToken(typeof token === 'string' ? token : '');
  } catch {
    throw new MailError('AUTH_FAILED', 'The accessToken function must give the token itself, as a string.');
  }
}

async function converse(
  connection: Connection,
  settings: ConnectionSettings,
  method: string,
  exchange: Exchange,
): Promise<Reply> {
  const encode = (bytes: Uint8Array): string => {
    const text = Buffer.from(bytes).toString('base64');
    connection.transcript.hide(text);
    return text;
  };
  const send = (line: string): Promise<Reply> => connection.command(line, { shownAs: HIDDEN });
  const command = `AUTH ${method}`;
  const initial = exchange.initial && encode(exchange.initial);
  // RFC 4954 §4: "=" stands for an empty first response, and one that is too long waits for the server to ask.
  const fits = initial !== undefined && command.length + 1 + initial.length <= MAX_COMMAND_OCTETS;
  let reply = await (fits
    ? connection.command(`${command} ${initial || '='}`, { shownAs: `${command} ${HIDDEN}` })
    : connection.command(command));
  if (!fits && initial !== undefined && reply.code === 334) reply = await send(initial);
  for (let count = 0; reply.code === 334; count++) {
    if (count === MAX_CHALLENGES) throw mechanismFailed(connection, method, 'the server never stops asking');
    const challenge = Buffer.from(reply.text, 'base64');
    reply = await send(
      await runMechanism(connection, settings, method, async () => encode(await exchange.respond(challenge))),
    );
  }
  return reply;
}

function runMechanism<T>(
  connection: Connection,
  { commandMs }: ConnectionSettings,
  method: string,
  step: () => T | Promise<T>,
): Promise<T> {
  return connection.within(`the ${method} mechanism`, commandMs, async () => {
    try {
      return await step();
    } catch (error) {
      throw mechanismFailed(connection, method, messageOf(error));
    }
  });
}

function mechanismFailed({ server, transcript }: Connection, method: string, reason: string): MailError {
  return new MailError('AUTH_FAILED', `The ${method} login at ${server} failed: ${transcript.scrub(reason)}.`);
}

/** Reports the first refusal. One after it that is about more than the mechanism decides the advice, and whether to retry. */
function loginRefused(connection: Connection, auth: Credentials, refused: readonly Refused[]): MailError {
  const { scrub } = connection.transcript;
  const first = refused[0]!;
  const deciding = refused.find(({ reply }) => !MECHANISM_REFUSALS.includes(reply.code)) ?? first;
  const advice = [
    deciding !== first && `${deciding.method} then got ${quote(scrub(formatReply(deciding.reply)), 300)}.`,
    deciding.detail && `It added: ${scrub(deciding.detail)}.`,
    loginFix(deciding.reply, auth),
  ];
  const reply = { ...first.reply, text: scrub(first.reply.text) };
  const error = refusal('AUTH_FAILED', connection, 'the login', reply, joinPhrases(advice));
  return amend(error, { retryable: deciding.reply.code < 500 });
}
