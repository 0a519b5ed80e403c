import { createHmac, pbkdf2Sync } from 'node:crypto';
import { connect } from 'node:net';
import { inspect } from 'node:util';
import { describe, expect, it, vi } from 'vitest';
import { Mailer } from '../../src/index.js';
import { SmtpClient } from '../../src/smtp/index.js';
import { scramSha256 } from '../../src/smtp/sasl/mechanisms.js';
import { thrownBy } from '../support/messages.js';
import { at, failureOf, startPair, until } from '../support/strict-server.js';

const EMAIL = { to: 'ann@example.net', text: 'Hi' };
const PASSWORD = { user: 'ann', password: 'hunter-two' };
const TOKEN = { user: 'ann@example.com', accessToken: 'ya29.token' };
const base64 = (text) => Buffer.from(text).toString('base64');
const decoded = (text) => Buffer.from(text, 'base64').toString();
const challenge = (text) => `334 ${base64(text)}`;

/** Connects once. The server answers AUTH and each response with the next of `replies`, and then with 235. */
async function logIn(offered, auth, replies = [], options = {}) {
  const lines = [];
  const script = ({ verb, line }) => {
    if (verb !== 'AUTH' && verb !== 'RESPONSE') return undefined;
    const reply = replies[lines.push(line) - 1];
    return typeof reply === 'function' ? reply(line, lines) : reply;
  };
  const trace = [];
  const { server, mailer } = await startPair(
    { extensions: offered ? [`AUTH ${offered}`] : [], script },
    { auth, trace: ({ line }) => trace.push(line), ...options },
  );
  const error = await mailer.connect().catch((failure) => failure);
  return { lines, error, trace, server, mailer };
}

describe('PLAIN and LOGIN', () => {
  it('send UTF-8', async () => {
    const auth = { user: 'jörg', password: 'grün€42' };
    expect(await logIn('PLAIN', auth)).toMatchObject({
      lines: ['AUTH PLAIN AGrDtnJnAGdyw7xu4oKsNDI='],
      error: undefined,
    });
    const login = await logIn('LOGIN', auth, [challenge('Who?'), '334']);
    expect(login).toMatchObject({ lines: ['AUTH LOGIN', 'asO2cmc=', 'Z3LDvG7igqw0Mg=='], error: undefined });
  });

  it('act as another identity only where the mechanism can', async () => {
    const auth = { ...PASSWORD, identity: 'boss' };
    expect((await logIn('LOGIN PLAIN', auth)).lines).toEqual([`AUTH PLAIN ${base64('boss\0ann\0hunter-two')}`]);
    expect((await logIn('LOGIN', auth)).error.message).toContain('but not PLAIN or SCRAM-SHA-256');
  });

  it.each([
    [367, 1],
    [368, 2],
  ])('put a password of %i bytes on %i lines, to keep AUTH within 512 octets', async (length, count) => {
    const password = 'x'.repeat(length);
    const { lines, error } = await logIn('PLAIN', { user: 'ann', password }, [
      (line) => (line === 'AUTH PLAIN' ? '334 ' : undefined),
    ]);
    expect({ count: lines.length, error }).toEqual({ count, error: undefined });
    expect(lines[0].length + 2).toBeLessThanOrEqual(512);
    expect(decoded(lines.at(-1).split(' ').at(-1))).toBe(`\0ann\0${password}`);
  });

  it('repeat the response for a server that ignores it on the AUTH line, but only once', async () => {
    const { lines, error } = await logIn('PLAIN', PASSWORD, ['334 ']);
    expect([lines[1], error]).toEqual([base64('\0ann\0hunter-two'), undefined]);
    expect((await logIn('PLAIN', PASSWORD, ['334 ', '334 '])).error.code).toBe('AUTH_FAILED');
  });
});

it('answers CRAM-MD5 as in RFC 2195', async () => {
  const auth = { user: 'tim', password: 'tanstaaftanstaaf' };
  const { lines } = await logIn('CRAM-MD5', auth, [challenge('<1896.697170952@postoffice.reston.mci.net>')]);
  expect(decoded(lines[1])).toBe('tim b913a602c7eda7a495b4e6e7334d3890');
});

describe('SCRAM-SHA-256', () => {
  const nonce = 'rOprNGfwEbeRWgbNEkqO';
  const fullNonce = `${nonce}%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0`;
  const serverFirst = Buffer.from(`r=${fullNonce},s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096`);

  it.each(['pencil', 'pen\u00adcil', 'ｐencil'])(
    'gives the proof of RFC 7677 for %j, and takes its signature',
    async (password) => {
      const exchange = scramSha256('user', password, '', nonce);
      expect(String(exchange.initial)).toBe(`n,,n=user,r=${nonce}`);
      expect(String(await exchange.respond(serverFirst))).toBe(
        `c=biws,r=${fullNonce},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=`,
      );
      expect(exchange.doubt()).toBeDefined();
      expect(await exchange.respond(Buffer.from('v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4='))).toHaveLength(0);
      expect(exchange.doubt()).toBeUndefined();
    },
  );

  it('escapes names', () => {
    expect(String(scramSha256('a,b=c', 'x', 'd=,', 'N').initial)).toBe('n,a=d=3D=2C,n=a=2Cb=3Dc,r=N');
  });

  const clientFirstOf = (line) => decoded(line.split(' ')[2]).slice('n,,'.length);
  const firstOf = (line, count = 4096) => `r=${clientFirstOf(line).split('r=')[1]}more,s=${base64('salt')},i=${count}`;
  const first = (line) => challenge(firstOf(line));
  const signedWith = (password) => (_, lines) => {
    const key = createHmac('sha256', pbkdf2Sync(password, 'salt', 4096, 32, 'sha256'))
      .update('Server Key')
      .digest();
    const said = [clientFirstOf(lines[0]), firstOf(lines[0]), decoded(lines[1]).split(',p=')[0]].join();
    return challenge(`v=${createHmac('sha256', key).update(said).digest('base64')}`);
  };

  it('logs in to a server that proves itself, with a new nonce each time, and traces no challenge', async () => {
    const run = () => logIn('SCRAM-SHA-256', PASSWORD, [first, signedWith(PASSWORD.password)]);
    const [one, two] = [await run(), await run()];
    expect([one.error, one.lines[2]]).toEqual([undefined, '']);
    expect(one.lines[0]).not.toBe(two.lines[0]);
    expect(one.trace.filter((line) => line.startsWith('334'))).toEqual(['334 [hidden]', '334 [hidden]']);
  });

  it.each([
    ['signs with another password', [first, signedWith('other')], 'signature is wrong'],
    ['sends no signature', [first], 'no signature'],
    ['accepts at once', [], 'no signature'],
    ['reports an error and then accepts', [first, challenge('e=other-error')], 'no signature'],
    ['refuses the proof', [first, challenge('e=invalid-proof'), '535 5.7.8 no'], '535 5.7.8 no'],
    ['changes our nonce', [challenge('r=other,s=c2FsdA==,i=4096')], 'does not continue ours'],
    ['asks for no iterations', [(line) => challenge(firstOf(line, 0))], '0 iterations'],
    ['asks for endless work', [(line) => challenge(firstOf(line, 2e9))], '2000000000 iterations'],
  ])('fails, and tries no weaker mechanism, when the server %s', async (_, replies, words) => {
    const { error, server, mailer } = await logIn('CRAM-MD5 SCRAM-SHA-256', PASSWORD, replies);
    expect(error).toMatchObject({ code: 'AUTH_FAILED', retryable: false, message: expect.stringContaining(words) });
    expect(server.verbs.filter((verb) => verb === 'AUTH')).toHaveLength(1);
    expect(mailer.isConnected).toBe(false);
  });
});

describe('an access token', () => {
  const xoauth2 = (token) => base64(`user=ann@example.com\x01auth=Bearer ${token}\x01\x01`);

  it('goes by XOAUTH2, without the line break that a file gave it', async () => {
    const { lines } = await logIn('PLAIN OAUTHBEARER XOAUTH2', { ...TOKEN, accessToken: 'ya29.token\r\n' });
    expect(lines).toEqual([`AUTH XOAUTH2 ${xoauth2('ya29.token')}`]);
  });

  it('goes by OAUTHBEARER as in RFC 7628', async () => {
    const { lines, server } = await logIn('OAUTHBEARER', TOKEN);
    const said = `n,a=ann@example.com,\x01host=127.0.0.1\x01port=${server.port}\x01auth=Bearer ya29.token\x01\x01`;
    expect(lines).toEqual([`AUTH OAUTHBEARER ${base64(said)}`]);
  });

  it('waits for the server to ask when it is long', async () => {
    const accessToken = 't'.repeat(1500);
    const outcome = await logIn('XOAUTH2', { ...TOKEN, accessToken }, ['334']);
    expect(outcome).toMatchObject({ lines: ['AUTH XOAUTH2', xoauth2(accessToken)], error: undefined });
  });

  it.each([
    ['XOAUTH2', ''],
    ['OAUTHBEARER', 'AQ=='],
  ])("that %s refuses is acknowledged with %j, and the server's JSON reported", async (offered, answer) => {
    const { lines, error } = await logIn(offered, TOKEN, [challenge('{"status":"401"}\n'), '535 5.7.8 expired']);
    expect(lines[1]).toBe(answer);
    expect(error).toMatchObject({
      code: 'AUTH_FAILED',
      reply: { code: 535 },
      message: expect.stringContaining('{"status":"401"}'),
    });
  });

  it('is asked for on each connection, and not for each message', async () => {
    let count = 0;
    const auth = { ...TOKEN, accessToken: async () => `token-${++count}\n` };
    const { server, mailer } = await startPair({ extensions: ['AUTH XOAUTH2'] }, { auth, pool: { maxMessages: 2 } });
    for (let n = 0; n < 3; n++) await mailer.send(EMAIL);
    const logins = server.commands.filter((line) => line.startsWith('AUTH'));
    expect(logins).toEqual(['token-1', 'token-2'].map((token) => `AUTH XOAUTH2 ${xoauth2(token)}`));
  });

  it('is asked for again when the function fails', async () => {
    const accessToken = vi.fn().mockRejectedValueOnce(new Error('no network')).mockResolvedValue('token');
    const { mailer } = await startPair({ extensions: ['AUTH XOAUTH2'] }, { auth: { ...TOKEN, accessToken } });
    expect((await mailer.send(EMAIL)).attempts).toBe(2);
  });

  it.each([{ token: 'ya29.token' }, undefined, '', 'a\x01b'])('cannot be %j', async (value) => {
    const { error, lines } = await logIn('XOAUTH2', { ...TOKEN, accessToken: () => value });
    expect(error).toMatchObject({
      code: 'AUTH_FAILED',
      retryable: false,
      message: expect.stringContaining('as a string'),
    });
    expect(lines).toEqual([]);
  });

  it('has a deadline', async () => {
    const auth = { ...TOKEN, accessToken: () => new Promise(() => {}) };
    const { error } = await logIn('XOAUTH2', auth, [], { timeouts: { commandMs: 1000 } });
    expect(error).toMatchObject({ code: 'TIMEOUT', message: expect.stringContaining('the accessToken function') });
  });
});

describe("the caller's own mechanism", () => {
  it('is told of the server, and exchanges bytes', async () => {
    const start = vi.fn(() => ({ initial: new Uint8Array(), respond: async (bytes) => bytes.toReversed() }));
    const outcome = await logIn('PLAIN X-MINE', { mechanism: 'x-mine', start }, [challenge('abc')]);
    expect(outcome).toMatchObject({ lines: ['AUTH X-MINE =', base64('cba')], error: undefined });
    expect(start).toHaveBeenCalledWith({ host: '127.0.0.1', encrypted: false, mechanisms: ['PLAIN', 'X-MINE'] });
  });

  it.each([
    ['not a promise', async () => ({ respond: (bytes) => bytes })],
    ['start must return', () => {}],
    ['initial must give a Uint8Array', () => ({ initial: 'text', respond: (bytes) => bytes })],
    ['respond must give a Uint8Array', () => ({ respond: () => 'dGV4dA==' })],
    ['no ticket', () => ({ respond: () => Promise.reject(new Error('no ticket')) })],
    ['never stops asking', () => ({ respond: (bytes) => bytes })],
  ])('fails with "%s"', async (words, start) => {
    const { error } = await logIn('X-MINE', { mechanism: 'X-MINE', start }, Array(50).fill(challenge('more')));
    expect(error).toMatchObject({ code: 'AUTH_FAILED', message: expect.stringContaining(words) });
  });
});

describe('choosing a mechanism', () => {
  const ALL = 'CRAM-MD5 SCRAM-SHA-256 LOGIN PLAIN';
  const tried = ({ lines }) => lines.filter((line) => line.startsWith('AUTH')).map((line) => line.split(' ')[1]);

  it('prefers PLAIN, then LOGIN, and obeys a pin', async () => {
    expect(tried(await logIn(ALL, PASSWORD))).toEqual(['PLAIN']);
    expect(tried(await logIn('CRAM-MD5 LOGIN', PASSWORD))).toEqual(['LOGIN']);
    expect(tried(await logIn(ALL, { ...PASSWORD, method: 'login' }, ['504 no']))).toEqual(['LOGIN']);
  });

  it.each([502, 504, 534])('tries the next after %i', async (code) => {
    const outcome = await logIn(ALL, PASSWORD, [`${code} not that one`]);
    expect([tried(outcome), outcome.error]).toEqual([['PLAIN', 'LOGIN'], undefined]);
  });

  it.each([535, 454, 501])('tries no other after %i', async (code) => {
    const outcome = await logIn(ALL, PASSWORD, [`${code} no`]);
    expect(tried(outcome)).toEqual(['PLAIN']);
    expect(outcome.error).toMatchObject({ code: 'AUTH_FAILED', retryable: code === 454 });
  });

  it.each([
    ['535 5.7.8 wrong', false, 'LOGIN then got "535 5.7.8 wrong". Check auth.user'],
    ['454 4.7.0 later', true, 'LOGIN then got "454 4.7.0 later"'],
    ['504 5.5.4 nor this', false, 'auth.method'],
    ['drop', false, 'auth.method'],
  ])('reports the first refusal when the next mechanism gets %j', async (second, retryable, words) => {
    const { error } = await logIn('PLAIN LOGIN', PASSWORD, ['504 5.5.4 first', second]);
    expect(error).toMatchObject({
      retryable,
      reply: { code: 504, text: 'first' },
      message: expect.stringContaining(words),
    });
  });

  it('reports an abort during the second mechanism as an abort', async () => {
    const script = ({ verb, nth }) => (verb === 'AUTH' ? ['504 no', 'hang'][nth - 1] : undefined);
    const [{ server }, controller] = [await startPair({ script }), new AbortController()];
    const failure = failureOf(SmtpClient.connect({ ...server.options, auth: PASSWORD, signal: controller.signal }));
    await until(() => server.commands.includes('AUTH LOGIN'));
    controller.abort();
    expect((await failure).code).toBe('ABORTED');
  });

  it.each([
    ['', 'does not offer AUTH'],
    ['XOAUTH2', 'Use auth: { user, accessToken }'],
    ['GSSAPI NTLM', 'offers AUTH GSSAPI NTLM, but not PLAIN'],
  ])('says what to do when the offer is %j', async (offered, words) => {
    const { error, lines } = await logIn(offered, PASSWORD);
    expect([error.code, lines]).toEqual(['AUTH_FAILED', []]);
    expect(error.message).toContain(words);
  });

  it('goes by what is offered inside TLS, and says no EHLO after the login', async () => {
    const script = at('EHLO', '250-strict.test\r\n250-AUTH PLAIN\r\n250 STARTTLS', 1);
    const { server, mailer } = await startPair(
      { security: 'starttls', extensions: ['AUTH LOGIN'], script },
      { auth: PASSWORD },
    );
    await mailer.send(EMAIL);
    expect(server.verbs).toEqual(['EHLO', 'STARTTLS', 'EHLO', 'AUTH', 'MAIL', 'RCPT', 'DATA']);
    expect(server.commands[3]).toBe('AUTH LOGIN');
  });

  it('logs in unencrypted to another machine only when allowed, and then keeps the password off the wire', async () => {
    const { server } = await startPair({ extensions: ['AUTH PLAIN CRAM-MD5'] });
    const createSocket = async () => connect(server.port, '127.0.0.1');
    const options = { host: 'mail.example.com', security: 'opportunistic', auth: PASSWORD, createSocket };
    expect((await failureOf(SmtpClient.connect(options))).message).toContain('allowInsecureAuth');
    expect(server.verbs).not.toContain('AUTH');
    await (await SmtpClient.connect({ ...options, allowInsecureAuth: true })).quit();
    expect(server.commands).toContain('AUTH CRAM-MD5');
  });
});

it.each([
  ['534-5.7.9 Application-specific password required.\r\n534 5.7.9 - gsmtp', PASSWORD, 'app password'],
  ['535-5.7.8 Username and Password not accepted.\r\n535 5.7.8 ?p=BadCredentials - gsmtp', PASSWORD, 'app password'],
  ['535 5.7.8 Username and Password not accepted - gsmtp', TOKEN, 'token is fresh'],
  ['535 5.7.139 Authentication unsuccessful, basic authentication is disabled.', PASSWORD, '{ user, accessToken }'],
  ['535 5.7.139 Authentication unsuccessful, SmtpClientAuthentication is disabled', TOKEN, 'even with a token'],
  ['535 5.7.3 Authentication unsuccessful', PASSWORD, '{ user, accessToken }'],
  ['535 5.7.3 Authentication unsuccessful', TOKEN, 'not for Graph'],
  ['538 5.7.11 Encryption required', TOKEN, "security: 'starttls'"],
  ['535 5.7.8 no', { ...PASSWORD, password: 'hunter-two\n' }, 'ends in a line break'],
])('adds a hint to %j for %j', async (reply, auth, words) => {
  expect((await logIn('PLAIN XOAUTH2', auth, [reply])).error.message).toContain(words);
});

describe('secrets', () => {
  const everything = (...values) =>
    values.map((value) => inspect(value, { depth: 20, showHidden: true }) + JSON.stringify(value)).join();
  const both = (line) => `${line} is ${decoded(line.split(' ').at(-1)).replace(/\p{Cc}/gu, ' ')}`;

  it.each([
    ['PLAIN', PASSWORD, []],
    ['PLAIN', PASSWORD, [(line) => `535 ${both(line)}`]],
    ['PLAIN', PASSWORD, [(line) => `421 ${both(line)}`]],
    ['PLAIN', PASSWORD, [(line) => `250 ${both(line)}`]],
    ['PLAIN', PASSWORD, [(line) => ({ reply: `what is ${both(line)}`, close: true })]],
    ['PLAIN LOGIN', PASSWORD, ['504 no', '334', '334', (line) => `535 ${both(line)}`]],
    ['XOAUTH2', TOKEN, [challenge('{"token":"ya29.token"}'), '535 ya29.token']],
  ])(
    'stay out of errors, the trace and inspection with %s, whatever the server repeats (%#)',
    async (offered, auth, replies) => {
      const { error, trace, mailer, lines } = await logIn(offered, auth, replies);
      const secret = auth.password ?? auth.accessToken;
      const shown = everything(error, trace, mailer);
      const sent = lines.map((line) => line.split(' ').at(-1)).filter((word) => decoded(word).includes(secret));
      expect(sent).not.toEqual([]);
      for (const form of [secret, ...sent]) expect(shown).not.toContain(form);
      expect(trace.map((line) => decoded(line.slice(4))).join()).not.toContain(secret);
    },
  );

  it('stay out of an SmtpClient', async () => {
    const { server } = await startPair();
    const client = await SmtpClient.connect({ ...server.options, auth: PASSWORD });
    expect(everything(client)).not.toContain(PASSWORD.password);
    await client.quit();
  });

  it("are not carried along in the token function's error", async () => {
    const failure = Object.assign(new Error('invalid_grant'), { config: { client_secret: 'very-secret' } });
    const { error } = await logIn('XOAUTH2', { ...TOKEN, accessToken: () => Promise.reject(failure) });
    expect(error.message).toContain('invalid_grant');
    expect(everything(error)).not.toContain('very-secret');
  });

  it.each([
    ['hunter-two', 'must be an object'],
    [{ user: 'ann', pass: 'hunter-two' }, 'use "password"'],
    [{ user: 'ann', password: undefined }, 'auth.password: is required'],
    [{ user: 'ann', password: 'hunter-two\0' }, 'NUL'],
    [{ user: '', password: 'hunter-two' }, 'auth.user: must not be empty'],
    [{ ...PASSWORD, accessToken: 'hunter-two' }, 'either it or "accessToken"'],
    [{ ...PASSWORD, method: 'XOAUTH2' }, 'auth.method: must be one of PLAIN'],
    [{ type: 'OAuth2', user: 'ann', refreshToken: 'hunter-two' }, 'use oauth: { refreshToken }'],
    [{ mechanism: 'A\r\nB', start() {} }, 'must be a SASL name'],
  ])('stay out of the error for the option %j', (auth, words) => {
    const error = thrownBy(() => new Mailer({ host: '127.0.0.1', auth }));
    expect(error).toMatchObject({ code: 'INVALID_OPTIONS', message: expect.stringContaining(words) });
    expect(everything(error)).not.toContain('hunter-two');
  });
});
