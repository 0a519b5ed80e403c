import { expect, onTestFinished, test, vi } from 'vitest';
import { Verifier } from '../../src/verify/index.js';
import { collect, loopbackZone, PROBE, startDns } from '../verify/network.js';
import { startPostfix } from './servers/postfix.js';

async function setUp(settings, from = 'probe@example.com') {
  const postfix = await startPostfix({ users: ['ann', 'bob'], settings });
  onTestFinished(() => postfix.stop());
  const { resolver } = await startDns(loopbackZone('example.com', 'example.net', 'example.org', 'elsewhere.example'));
  const probe = { ...PROBE, from, port: postfix.port, allowPrivateHosts: true };
  return { postfix, verifier: new Verifier({ resolver, probe }) };
}

async function outcomes(verifier, addresses) {
  const results = await collect(verifier.verifyMany(addresses));
  return Object.fromEntries(results.map(({ input, verdict, reason }) => [input, `${verdict}: ${reason}`]));
}

test("tells Postfix's answers apart, over one encrypted connection a domain and without DATA", async () => {
  const { postfix, verifier } = await setUp();
  const expected = {
    'ann@example.org': 'deliverable: accepted',
    'gone@example.org': 'undeliverable: no-such-user',
    'sender.blocked@example.org': 'undeliverable: no-such-user',
    '"relay denied"@example.org': 'undeliverable: no-such-user',
    'bob@example.org': 'deliverable: accepted',
    'anyone@example.com': 'risky: catch-all',
    'later@example.net': 'unknown: temporary-failure',
    'ann@elsewhere.example': 'unknown: relay-denied',
  };
  expect(await outcomes(verifier, Object.keys(expected))).toEqual(expected);

  // Postfix logs a count of each session's commands.
  const sessions = () => postfix.log().match(/disconnect from .* starttls=1 .* quit=1 .*/g) ?? [];
  await vi.waitFor(() => expect(sessions()).toHaveLength(4), 30_000);
  expect(postfix.log()).not.toMatch(/ data=\d/);
});

test.each([
  ['the client', { smtpd_client_restrictions: 'reject' }],
  ['the sender at MAIL', { smtpd_sender_restrictions: 'reject', smtpd_delay_reject: 'no' }],
  ['the name in EHLO', { smtpd_helo_restrictions: 'reject' }],
  ['an unknown sender', { smtpd_reject_unlisted_sender: 'yes' }, 'gone@example.org'],
])('a refusal of %s condemns no address', async (_, settings, from) => {
  const { verifier } = await setUp(settings, from);
  expect(await outcomes(verifier, ['ann@example.org', 'zed@example.org'])).toEqual({
    'ann@example.org': 'unknown: blocked',
    'zed@example.org': 'unknown: blocked',
  });
});

test('"User unknown" under soft_bounce is not final', async () => {
  const { verifier } = await setUp({ soft_bounce: 'yes' });
  expect(await verifier.verify('gone@example.org')).toMatchObject({ verdict: 'unknown', reply: { code: 450 } });
});

test('a list goes on when Postfix hangs up after too many unknown users', async () => {
  const { postfix, verifier } = await setUp();
  const list = Array.from({ length: 50 }, (_, i) => `gone${i}@example.org`);
  expect(await outcomes(verifier, [...list, 'ann@example.org'])).toEqual({
    ...Object.fromEntries(list.map((address) => [address, 'undeliverable: no-such-user'])),
    'ann@example.org': 'deliverable: accepted',
  });
  await vi.waitFor(() => expect(postfix.log()).toContain('too many errors'), 30_000);
});
