import { expect, test } from 'vitest';
import { Verifier } from '../../src/verify/index.js';
import { PROBE } from './network.js';

const verify = (address, options) => new Verifier({ resolver: false }).verify(address, options);

test('a well-formed address is unknown, and keeps its input', async () => {
  const { address, ...rest } = await verify(' Ann@Example.com ');
  expect(address.address).toBe('Ann@Example.com');
  expect(rest).toEqual({
    input: ' Ann@Example.com ',
    verdict: 'unknown',
    ok: true,
    reason: 'offline',
    mx: [],
    disposable: false,
    role: false,
    free: false,
    icann: true,
  });
});

test.each(['', 'ann', 'a..b@example.com', 'a@example.com, b@example.com', 'a@example.com\r\nDATA'])(
  '%j is no address',
  async (text) => {
    expect(await verify(text)).toMatchObject({ verdict: 'undeliverable', ok: false, reason: 'invalid-syntax' });
  },
);

test.each(['localhost', 'intranet', '[192.0.2.1]', '[IPv6:::1]', '192.0.2.1', 'a.localhost', 'a.invalid', 'nas.local'])(
  'no public address is at %s',
  async (domain) => {
    expect(await verify(`ann@${domain}`)).toMatchObject({ ok: false, reason: 'non-public-domain', icann: false });
  },
);

test.each([
  ['ann@example.co.uk', { icann: true }],
  ['ann@пример.рф', { icann: true }],
  ['ann@foo.dyndns.org', { icann: false }],
  ['ann@example.nosuchsuffix', { icann: false }],
  ['No-Reply+x@example.com', { role: true }],
  ['infosys@example.com', { role: false }],
  ['ann@GMAIL.com', { free: true }],
  ['ann@yahoo.co.uk', { free: true }],
  ['ann@mailinator.com.example.com', { disposable: false }],
])('%s has %o, which leaves the verdict alone', async (address, traits) => {
  expect(await verify(address)).toMatchObject({ ...traits, verdict: 'unknown' });
});

test.each(['ann@Mailinator.com', 'ann@a.b.mailinator.com'])('%s is disposable', async (address) => {
  expect(await verify(address)).toMatchObject({ disposable: true, verdict: 'risky', reason: 'disposable', ok: true });
});

test.each([
  [
    'gmail.com',
    'gmial.com gmai.com gnail.com gmaill.com gmail.con gmail.co gmail.cm gmail.c gmial.cmo gmailcom gmali.com',
  ],
  ['hotmail.co.uk', 'hotmial.co.uk hotmail.couk hotmail.co.ukk'],
  ['yahoo.com', 'yaho.com yahooo.com yhaoo.com'],
  ['outlook.com', 'outlok.com outloook.com utlook.com'],
  ['comcast.net', 'comcat.net'],
  ['example.com', 'example.con example.comm'],
  ['mail.example.org', 'mail.example.ogr'],
])('suggests %s for %s', async (meant, typed) => {
  for (const domain of typed.split(' '))
    expect((await verify(`Ann@${domain}`)).suggestion, domain).toBe(`Ann@${meant}`);
});

test('real domains get no suggestion', async () => {
  const real = `ibm.com aon.com msi.com ge.com love.com mail.com email.com ymail.com cloud.com grail.com hotmart.com
    gmx.at yahoo.ca hotmail.ch live.cn example.co example.cm example.test uol.com.br mac.org gmail.example.com`;
  for (const domain of real.split(/\s+/)) expect((await verify(`ann@${domain}`)).suggestion, domain).toBeUndefined();
});

test.each([
  [{ timeout: 5 }, /use "timeoutMs"/],
  [{ concurrency: 0 }, /concurrency: must be a whole number/],
  [{ resolver: {} }, /resolver: must be false, or have resolveMx/],
  [{ probe: true }, /probe: must be an object with from, clientName/],
  [{ probe: {} }, /probe.from: is required/],
  [{ probe: { ...PROBE, from: 'nobody' } }, /probe.from: .* no @/],
  [{ probe: { ...PROBE, clientName: 'a\r\nDATA' } }, /probe.clientName: must be a host name/],
  [{ probe: PROBE, resolver: false }, /probe: needs DNS/],
])('refuses the options %j', (options, message) => {
  expect(() => new Verifier(options)).toThrow(message);
});

test('rejects what is not a string, and a signal that has fired', async () => {
  await expect(verify(undefined)).rejects.toMatchObject({ code: 'INVALID_INPUT' });
  await expect(verify('ann', { signal: AbortSignal.abort() })).rejects.toMatchObject({ code: 'ABORTED' });
});
