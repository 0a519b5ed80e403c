import { once } from 'node:events';
import { connect } from 'node:net';
import { SMTPServer } from 'smtp-server';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createCertificate } from '../../src/testing/certificate.js';
import { Verifier } from '../../src/verify/index.js';
import { collect, loopbackZone, PROBE, startDns, startMailHost } from './network.js';

const ANN = 'ann@example.com';
const recipientsOf = (host) => host.sessions.flat().flatMap((line) => /^RCPT TO:<(.*)>/.exec(line)?.[1] ?? []);

async function setUp(script, { probe, domains = ['example.com'], ...options } = {}) {
  const host = await startMailHost(script);
  const { resolver, queries } = await startDns(loopbackZone(...domains));
  const settings = { resolver, probe: { ...PROBE, port: host.port, allowPrivateHosts: true, ...probe }, ...options };
  return { verifier: new Verifier(settings), host, queries };
}

describe('one address', () => {
  test('the real address comes first, then a made-up one in a new transaction, and never DATA', async () => {
    const { verifier, host } = await setUp();
    expect(await verifier.verify(ANN)).toMatchObject({
      verdict: 'deliverable',
      reason: 'accepted',
      catchAll: false,
      mx: ['mx.example.net'],
      reply: { code: 250, enhancedCode: '2.1.5' },
    });
    const mail = 'MAIL FROM:<probe@example.org>';
    const madeUp = expect.stringMatching(/^RCPT TO:<\w{17}@example.com>$/);
    expect(host.sessions).toEqual([['EHLO probe.example.org', mail, `RCPT TO:<${ANN}>`, 'RSET', mail, madeUp, 'QUIT']]);
  });

  test.each([
    [{ rcpt: '550 5.1.1 User unknown' }, 'undeliverable', 'no-such-user'],
    [{ rcpt: '550-5.2.1 This account\r\n550 5.2.1 is disabled' }, 'undeliverable', 'disabled'],
    [{ rcpt: '452 4.2.2 Over quota' }, 'risky', 'mailbox-full'],
    [{ rcpt: '250 Ok' }, 'risky', 'catch-all'],
    [{ rcpt: (to) => (to === ANN ? '250 Ok' : '450 Later') }, 'risky', 'maybe-catch-all'],
    [{ rcpt: (to) => (to === ANN ? '250 Ok' : 'drop') }, 'risky', 'maybe-catch-all'],
    [{ rcpt: (to) => (to === ANN ? '250 Ok' : '554 5.7.1 Your IP is blocked') }, 'risky', 'maybe-catch-all'],
    [{ rcpt: (to) => (to === ANN ? '250 Ok' : '552 5.2.2 Mailbox full') }, 'risky', 'maybe-catch-all'],
    [{ rcpt: (to) => (to === ANN ? '250 Ok' : '550 Relay not permitted') }, 'deliverable', 'accepted'],
    [{ rcpt: '450 4.2.0 Greylisted' }, 'unknown', 'greylisted'],
    [{ rcpt: '450 4.1.1 User unknown' }, 'unknown', 'temporary-failure'],
    [{ rcpt: '550 5.1.1 Too many recipients this hour' }, 'unknown', 'rate-limited'],
    [{ rcpt: '421 4.7.0 Too many errors' }, 'unknown', 'rate-limited'],
    [{ rcpt: '554 5.7.1 Relay access denied' }, 'unknown', 'relay-denied'],
    [{ rcpt: '554 5.7.1 Client host [192.0.2.1] blocked' }, 'unknown', 'blocked'],
    [{ rcpt: '550 5.1.1 <probe@example.org>... User unknown' }, 'unknown', 'blocked'],
    [{ rcpt: '550 No' }, 'unknown', 'refused'],
    [{ rcpt: 'drop' }, 'unknown', 'unreachable'],
    [{ rcpt: 'nonsense' }, 'unknown', 'unreachable'],
    [{ mail: '550 5.1.1 User unknown' }, 'unknown', 'blocked'],
    [{ greeting: '554 No service' }, 'unknown', 'blocked'],
    [{ greeting: '421 Busy' }, 'unknown', 'temporary-failure'],
    [{ quit: 'hang' }, 'deliverable', 'accepted'],
  ])('%o is %s: %s', async (script, verdict, reason) => {
    const { verifier, host } = await setUp(script);
    expect(await verifier.verify(ANN)).toMatchObject({ verdict, reason, ok: verdict !== 'undeliverable' });
    await vi.waitFor(() => expect(host.sockets.size).toBe(0), 10_000);
  });

  test.each(['ehlo', 'rcpt'])('silence at %s ends at the deadline', async (step) => {
    const { verifier, host } = await setUp({ [step]: 'hang' }, { timeoutMs: 1500 });
    expect(await verifier.verify(ANN)).toMatchObject({ verdict: 'unknown', reason: 'timeout' });
    await vi.waitFor(() => expect(host.sockets.size).toBe(0), 10_000);
  });

  test('a domain is tested for a catch-all once', async () => {
    const { verifier, host } = await setUp({ rcpt: '250 Ok' });
    for (const address of [ANN, 'bo@example.com']) expect((await verifier.verify(address)).catchAll).toBe(true);
    expect(recipientsOf(host)).toHaveLength(3);
  });

  test('an accepted disposable address is only risky, and a role changes nothing', async () => {
    const rcpt = (to) => (to.startsWith('info') ? '250 Ok' : undefined);
    const { verifier } = await setUp({ rcpt }, { domains: ['mailinator.com', 'gmail.com'] });
    expect(await verifier.verify('ann@mailinator.com')).toMatchObject({ verdict: 'risky', reason: 'disposable' });
    expect(await verifier.verify('info@gmail.com')).toMatchObject({ verdict: 'deliverable', role: true, free: true });
  });

  test('a local part beyond ASCII is asked for only with SMTPUTF8', async () => {
    const without = await setUp();
    expect(await without.verifier.verify('annä@example.com')).toMatchObject({ reason: 'no-smtputf8', ok: true });
    expect(recipientsOf(without.host)).toEqual([]);
    const { verifier, host } = await setUp({ ehlo: '250-mx\r\n250 SMTPUTF8' });
    expect((await verifier.verify('annä@example.com')).verdict).toBe('deliverable');
    expect(host.sessions[0][1]).toBe('MAIL FROM:<probe@example.org> SMTPUTF8');
  });

  test('a createSocket that gives no socket is an error, not a verdict', async () => {
    const { verifier } = await setUp({}, { probe: { createSocket: async () => ({}) } });
    await expect(verifier.verify(ANN)).rejects.toMatchObject({ code: 'INVALID_OPTIONS' });
  });

  test('an abort ends only its own call', async () => {
    const controller = new AbortController();
    const rcpt = (to) => (to.startsWith('slow') ? (controller.abort(), 'hang') : undefined);
    const { verifier } = await setUp({ rcpt });
    const [aborted, other] = [verifier.verify('slow@example.com', { signal: controller.signal }), verifier.verify(ANN)];
    await expect(aborted).rejects.toMatchObject({ code: 'ABORTED' });
    expect((await other).verdict).toBe('deliverable');
  });
});

describe('TLS', () => {
  test('is used when offered, whatever the certificate', async () => {
    const seen = [];
    const onRcptTo = (_, session, done) => {
      seen.push([session.secure, session.servername]);
      done();
    };
    const server = new SMTPServer({ ...createCertificate(), authOptional: true, disableReverseLookup: true, onRcptTo });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => server.close());
    const { verifier } = await setUp({}, { probe: { port: server.server.address().port } });
    expect((await verifier.verify(ANN)).reason).toBe('catch-all');
    expect(seen[0]).toEqual([true, 'mx.example.net']);
  });

  test.each(['454 4.7.0 TLS not available', '220 Go ahead'])('is left out after %j', async (starttls) => {
    const { verifier } = await setUp({ ehlo: '250-mx\r\n250 STARTTLS', starttls });
    expect((await verifier.verify(ANN)).verdict).toBe('deliverable');
  });
});

describe('two mail hosts', () => {
  async function setUpTwo(firstScript, secondScript) {
    const hosts = { '127.0.0.1': await startMailHost(firstScript), '127.0.0.2': await startMailHost(secondScript) };
    const { resolver } = await startDns({
      'example.com': { MX: ['gone', 'a', 'b'].map((name, i) => [i, `${name}.example.com`]).reverse() },
      'a.example.com': { A: ['127.0.0.1'] },
      'b.example.com': { A: ['127.0.0.2'] },
    });
    const createSocket = async ({ host }) => {
      const socket = connect(hosts[host].port, '127.0.0.1');
      await once(socket, 'connect');
      return socket;
    };
    const probe = { ...PROBE, allowPrivateHosts: true, createSocket };
    const verifier = new Verifier({ resolver, probe, timeoutMs: 4000 });
    return { verifier, first: hosts['127.0.0.1'], second: hosts['127.0.0.2'] };
  }

  test.each([
    { greeting: 'drop' },
    { greeting: 'hang' },
    { greeting: '421 Busy' },
    { greeting: '554 No' },
    { mail: '451 4.3.0 Local error' },
    { mail: 'hang' },
    { rcpt: 'drop' },
  ])('the second answers after %o', async (script) => {
    const { verifier } = await setUpTwo(script);
    expect((await verifier.verify(ANN)).verdict).toBe('deliverable');
  });

  test('a first that defers MAIL gets QUIT, and the rest of a list goes to the second', async () => {
    const { verifier, first, second } = await setUpTwo({ mail: '451 4.3.0 Local error' });
    const results = await collect(verifier.verifyMany([ANN, 'bo@example.com']));
    expect(results.map(({ reason }) => reason)).toEqual(['accepted', 'no-such-user']);
    expect(first.sessions).toEqual([['EHLO probe.example.org', 'MAIL FROM:<probe@example.org>', 'QUIT']]);
    expect(second.sessions).toHaveLength(1);
  });

  test('the second is left alone when the first refuses the sender for good', async () => {
    const { verifier, second } = await setUpTwo({ mail: '550 Sender rejected' });
    expect((await verifier.verify(ANN)).reason).toBe('blocked');
    expect(second.sessions).toEqual([]);
  });

  test('the second is left alone once the first has answered', async () => {
    const { verifier, second } = await setUpTwo();
    expect((await verifier.verify('bo@example.com')).reason).toBe('no-such-user');
    expect(second.sessions).toEqual([]);
  });

  test('a backup that accepts everyone gets its own catch-all test', async () => {
    const first = {};
    const { verifier } = await setUpTwo(first, { rcpt: '250 Ok' });
    expect((await verifier.verify(ANN)).catchAll).toBe(false);
    first.greeting = 'drop';
    expect((await verifier.verify('bo@example.com')).reason).toBe('catch-all');
  });
});

describe('greylistWaitMs', () => {
  test('waits out the real address and then the made-up one', async () => {
    const seen = new Set();
    const rcpt = (to) => (seen.has(to) ? undefined : (seen.add(to), '451 4.7.1 Please try again later'));
    const { verifier } = await setUp({ rcpt }, { probe: { greylistWaitMs: 20 } });
    expect(await verifier.verify(ANN)).toMatchObject({ verdict: 'deliverable', catchAll: false });
  });

  test('gives up after one more try', async () => {
    const { verifier, host } = await setUp({ rcpt: '450 Greylisted' }, { probe: { greylistWaitMs: 20 } });
    expect((await verifier.verify(ANN)).reason).toBe('greylisted');
    expect(recipientsOf(host)).toEqual([ANN, ANN]);
  });

  test('does not hold up a list, and ends when the list is left', async () => {
    const script = { rcpt: (to) => (to.startsWith('grey') ? '450 Greylisted' : undefined) };
    const { verifier } = await setUp(script, { concurrency: 1, probe: { greylistWaitMs: 600_000 } });
    const results = verifier.verifyMany(['grey1@example.com', 'grey2@example.com', ANN]);
    expect((await results.next()).value.input).toBe(ANN);
    await results.return();
  });
});

describe('a list', () => {
  const domains = Array.from({ length: 10 }, (_, i) => `d${i}.example`);
  const users = (count) => Array.from({ length: count }, (_, i) => `ann${i}@example.com`);

  test.each([
    ['mixed', (i) => i % 10, 3],
    ['sorted', (i) => Math.floor(i / 100), undefined],
  ])('1,000 %s addresses on 10 domains take 10 look-ups and 10 connections', async (_, domainAt, concurrency) => {
    const { verifier, host, queries } = await setUp({}, { domains, concurrency });
    const list = Array.from({ length: 1000 }, (_, i) => `${i % 3 ? 'ann' : 'bo'}${i}@${domains[domainAt(i)]}`);
    const results = await collect(verifier.verifyMany(list));
    expect(new Map(results.map(({ input, reason }) => [input, reason]))).toEqual(
      new Map(list.map((input) => [input, input.startsWith('ann') ? 'accepted' : 'no-such-user'])),
    );
    expect(queries.filter((query) => query.startsWith('MX'))).toHaveLength(10);
    expect(host.sessions.map((session) => session.at(-1))).toEqual(Array(10).fill('QUIT'));
    expect(recipientsOf(host)).toHaveLength(1010);
  });

  test.each([0, 60_000])(
    'with greylistWaitMs %d, no more than `concurrency` are asked at once',
    async (greylistWaitMs) => {
      let [now, most] = [0, 0];
      const rcpt = async () => {
        most = Math.max(most, ++now);
        await new Promise((resolve) => setTimeout(resolve, 20));
        now--;
      };
      const { verifier } = await setUp({ rcpt }, { domains, concurrency: 3, probe: { greylistWaitMs } });
      expect(await collect(verifier.verifyMany(domains.map((domain) => `ann@${domain}`)))).toHaveLength(10);
      expect(most).toBeLessThanOrEqual(3);
    },
  );

  test('is read only a little ahead, and leaving it ends its connections', async () => {
    let read = 0;
    function* source() {
      while (read < 10_000) yield `ann${read++}@example.com`;
    }
    const { verifier, host } = await setUp();
    for await (const _ of verifier.verifyMany(source())) break;
    expect(read).toBeLessThan(15);
    await vi.waitFor(() => expect(host.sockets.size).toBe(0), 10_000);
  });

  test.each(['drop', '421 4.7.0 Too many errors'])('goes on over a new connection after %j', async (ending) => {
    const { verifier, host } = await setUp({ rcpt: (_, session) => (session.length > 12 ? ending : undefined) });
    const results = await collect(verifier.verifyMany(users(10)));
    expect(results.map(({ verdict }) => verdict)).toEqual(Array(10).fill('deliverable'));
    expect(host.sessions).toHaveLength(3);
  });

  test.each([
    ['mail', '452 4.4.5 Too many messages in this session'],
    ['mail', '550 5.7.1 Session limit reached'],
    ['mail', '503 5.5.1 Sender already specified'],
    ['rset', 'hang'],
  ])('replaces a used connection that answers %s with %j', async (verb, reply) => {
    const script = { [verb]: (_, session) => (session.length > 9 ? reply : undefined) };
    const { verifier, host } = await setUp(script, { timeoutMs: 4000 });
    const results = await collect(verifier.verifyMany(users(4)));
    expect(results.map(({ reason }) => reason)).toEqual(Array(4).fill('accepted'));
    expect(host.sessions).toHaveLength(2);
  });

  test('a refusal of SMTPUTF8 does not stand for addresses that need none', async () => {
    const mail = (_, session) => (session.at(-1).endsWith('SMTPUTF8') ? '555 5.5.4 Unsupported option' : undefined);
    const { verifier } = await setUp({ ehlo: '250-mx\r\n250 SMTPUTF8', mail });
    const results = await collect(verifier.verifyMany(['annä@example.com', ANN]));
    expect(results.map(({ verdict }) => verdict)).toEqual(['unknown', 'deliverable']);
  });

  test('a block that holds for some recipients does not stand for the others', async () => {
    const rcpt = (to) => (to.startsWith('picky') ? '554 5.7.1 Client host blocked' : undefined);
    const { verifier } = await setUp({ rcpt });
    const list = ['picky1', 'picky2', 'ann1', 'picky3', 'picky4', 'ann2'].map((user) => `${user}@example.com`);
    const results = await collect(verifier.verifyMany(list));
    expect(results.filter(({ reason }) => reason === 'accepted')).toHaveLength(2);
  });

  test.each([
    ['554 5.7.1 Client host [192.0.2.1] blocked', 'blocked'],
    ['450 4.7.1 Rate limit exceeded', 'rate-limited'],
  ])('a server that answers every RCPT with %j is asked three times', async (rcpt, reason) => {
    const { verifier, host } = await setUp({ rcpt });
    const results = await collect(verifier.verifyMany(users(30)));
    expect(results.map((result) => result.reason)).toEqual(Array(30).fill(reason));
    expect(recipientsOf(host)).toHaveLength(3);
  });

  test('an address that hangs does not use up the time of those behind it', async () => {
    const { verifier } = await setUp(
      { rcpt: (to) => (to.startsWith('slow') ? 'hang' : undefined) },
      { timeoutMs: 1500 },
    );
    const results = await collect(verifier.verifyMany(['slow@example.com', ...users(2)]));
    expect(results.map(({ reason }) => reason)).toEqual(['timeout', 'accepted', 'accepted']);
  });

  test.each([
    [{ greeting: '554 Blocked' }, 'blocked', 1],
    [{ mail: '550 Sender rejected' }, 'blocked', 1],
    [{ greeting: 'hang' }, 'timeout', 1],
    [{ mail: '421 Slow down' }, 'rate-limited', 3],
    [{ mail: '451 4.3.0 Local error' }, 'temporary-failure', 3],
  ])('a server with %o is not pressed', async (script, reason, tries) => {
    const { verifier, host } = await setUp(script, { timeoutMs: 1500 });
    const results = await collect(verifier.verifyMany(users(30)));
    expect(results.map((result) => result.reason)).toEqual(Array(30).fill(reason));
    expect(host.sessions).toHaveLength(tries);
    expect(host.sessions.flat().filter((line) => line.startsWith('MAIL')).length).toBeLessThanOrEqual(tries);
  });

  test('one busy moment costs one address', async () => {
    let greetings = 0;
    const { verifier } = await setUp({ greeting: () => (greetings++ === 0 ? '421 Busy' : undefined) });
    const results = await collect(verifier.verifyMany(users(3)));
    expect(results.map(({ reason }) => reason)).toEqual(['temporary-failure', 'accepted', 'accepted']);
  });

  test('an abort ends the list and its connections', async () => {
    const controller = new AbortController();
    const { verifier, host } = await setUp({ rcpt: () => (controller.abort(), 'hang') });
    const results = collect(verifier.verifyMany(users(30), { signal: controller.signal }));
    await expect(results).rejects.toMatchObject({ code: 'ABORTED' });
    await vi.waitFor(() => expect(host.sockets.size).toBe(0), 10_000);
  });
});
