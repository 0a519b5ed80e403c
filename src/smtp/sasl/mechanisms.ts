import { createHash, createHmac, pbkdf2, randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import { isUint8Array } from 'node:util/types';
import type { PasswordAuth, SaslExchange } from './credentials.js';

export interface Exchange extends SaslExchange {
  /** Why a success that the server reports cannot be believed, if it cannot. */
  doubt?(): string | undefined;
  /** What the server said about a failure inside the exchange. */
  detail?(): string | undefined;
}

export function passwordExchange(method: string, { user, password, identity = '' }: PasswordAuth): Exchange {
  if (method === 'SCRAM-SHA-256') return scramSha256(user, password, identity);
  if (method === 'PLAIN') {
    // PLAIN is one message (RFC 4616 §2). A server that ignores the response on the AUTH line asks for it again.
    const message = `${identity}\0${user}\0${password}`;
    return { initial: Buffer.from(message), respond: answerInTurn([() => message]) };
  }
  // The answers go by position, since servers word LOGIN's two prompts as they like.
  if (method === 'LOGIN') return { respond: answerInTurn([() => user, () => password]) };
  // CRAM-MD5 answers with a keyed hash of the challenge (RFC 2195 §2).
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

/** The server chooses how long we compute, and that cannot be cancelled. */
const MAX_ITERATIONS = 2_000_000;

/** SCRAM-SHA-256 without channel binding (RFC 5802 §3, RFC 7677). The server must prove that it knows the password too. */
export function scramSha256(
  user: string,
  password: string,
  identity: string,
  nonce = randomBytes(24).toString('base64'),
): SaslExchange & { doubt(): string | undefined } {
  const header = `n,${identity && `a=${escapeSaslName(identity)}`},`;
  const clientFirst = `n=${escapeSaslName(prepare(user))},r=${nonce}`;
  let expectedProof: string | undefined;
  let isProven = false;

  async function prove(serverFirst: string): Promise<string> {
    const [, fullNonce = '', salt = '', count] = /^r=([^,]+),s=([^,]+),i=(\d+)(?:,|$)/.exec(serverFirst) ?? [];
    if (!fullNonce.startsWith(nonce) || fullNonce === nonce)
      throw new Error("the server's challenge does not continue ours");
    const iterations = Number(count);
    if (iterations < 1 || iterations > MAX_ITERATIONS) throw new Error(`the server asks for ${iterations} iterations`);
    const salted = await promisify(pbkdf2)(prepare(password), Buffer.from(salt, 'base64'), iterations, 32, 'sha256');
    const clientFinal = `c=${Buffer.from(header).toString('base64')},r=${fullNonce}`;
    const authMessage = `${clientFirst},${serverFirst},${clientFinal}`;
    const clientKey = hmac(salted, 'Client Key');
    const signature = hmac(createHash('sha256').update(clientKey).digest(), authMessage);
    expectedProof = `v=${hmac(hmac(salted, 'Server Key'), authMessage).toString('base64')}`;
    return `${clientFinal},p=${Buffer.from(clientKey.map((byte, at) => byte ^ signature[at]!)).toString('base64')}`;
  }

  return {
    initial: Buffer.from(header + clientFirst),
    async respond(challenge) {
      const text = Buffer.from(challenge).toString();
      if (expectedProof === undefined) return Buffer.from(await prove(text));
      isProven = text.split(',', 1)[0] === expectedProof;
      // After "e=", the server's own refusal follows.
      if (!isProven && !text.startsWith('e='))
        throw new Error("the server's signature is wrong, so it may be an impostor");
      return Buffer.alloc(0);
    },
    doubt: () => (isProven ? undefined : 'the server sent no signature, so it may be an impostor'),
  };
}

/** SCRAM escapes the commas and equals signs in a name (RFC 5802 §5.1). */
function escapeSaslName(name: string): string {
  return name.replaceAll('=', '=3D').replaceAll(',', '=2C');
}

/** The mapping and normalising of SASLprep (RFC 4013 §2.1, §2.2). What it prohibits is left to the server to refuse. */
function prepare(text: string): string {
  return text
    .replace(/[\u00ad\u1806\u200b\u2060\ufeff]|\u034f|[\u180b-\u180d]|\u200c|\u200d|[\ufe00-\ufe0f]/g, '')
    .replace(/\p{Zs}/gu, ' ')
    .normalize('NFKC');
}

function hmac(key: Buffer, text: string): Buffer {
  return createHmac('sha256', key).update(text).digest();
}
