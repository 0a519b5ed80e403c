import { createHmac } from 'node:crypto';
import { isUint8Array } from 'node:util/types';
import type { PasswordAuth, SaslExchange } from './credentials.js';
import { escapeSaslName, scramSha256 } from './scram.js';

export interface Exchange extends SaslExchange {
  /** Why a success that the server reports cannot be believed, if it cannot. */
  doubt?(): string | undefined;
  /** What the server said about a failure inside the exchange. */
  detail?(): string | undefined;
}

export function passwordExchange(method: string, { user, password, identity = '' }: PasswordAuth): Exchange {
  if (method === 'SCRAM-SHA-256') return scramSha256(user, password, identity);
  if (method === 'PLAIN') {
    // RFC 4616 §2. A server that ignores the response on the AUTH line asks for it again.
    const message = `${identity}\0${user}\0${password}`;
    return { initial: Buffer.from(message), respond: answerInTurn([() => message]) };
  }
  // By position, since servers word LOGIN's two prompts as they like.
  if (method === 'LOGIN') return { respond: answerInTurn([() => user, () => password]) };
  // RFC 2195 §2.
  const digest = (challenge: Uint8Array): string => createHmac('md5', password).update(challenge).digest('hex');
  return { respond: answerInTurn([(challenge) => `${user} ${digest(challenge)}`]) };
}

/** A challenge here is a refusal in JSON, which must be acknowledged before the 535 comes (RFC 7628 §3.2.3). */
export function tokenExchange(
  method: string,
  user: string,
  token: string,
  server: { host: string; port: number },
): Exchange {
  const isGoogles = method === 'XOAUTH2';
  const start = isGoogles
    ? `user=${user}`
    : `n,a=${escapeSaslName(user)},\x01host=${server.host}\x01port=${server.port}`;
  let detail: string | undefined;
  const acknowledge = (challenge: Uint8Array): string => {
    detail = Buffer.from(challenge)
      .toString()
      .replace(/\p{Cc}+/gu, ' ')
      .trim();
    return isGoogles ? '' : '\x01';
  };
  return {
    initial: Buffer.from(`${start}\x01auth=Bearer ${token}\x01\x01`),
    respond: answerInTurn([acknowledge]),
    detail: () => detail,
  };
}

/** Takes only the public members of a caller's exchange, and checks what they give. */
export function callersExchange(exchange: SaslExchange | undefined): Exchange {
  if (typeof exchange?.respond !== 'function')
    throw new Error('start must return { initial, respond }, and not a promise');
  const bytes = (name: string, value: unknown): Uint8Array => {
    if (isUint8Array(value)) return value;
    throw new Error(`${name} must give a Uint8Array, without base64`);
  };
  return {
    initial: exchange.initial === undefined ? undefined : bytes('initial', exchange.initial),
    respond: async (challenge) => bytes('respond', await exchange.respond(challenge)),
  };
}

function answerInTurn(answers: ((challenge: Uint8Array) => string)[]): SaslExchange['respond'] {
  return (challenge) => {
    const answer = answers.shift();
    if (!answer) throw new Error('the server asked for more than the mechanism has');
    return Buffer.from(answer(challenge));
  };
}
