// The replies are written in the manner of real servers. Their meanings are model-labelled.
import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { meaningOf } from '../../src/smtp/failures.js';
import { note } from '../mailer/emails.js';
import { at, failureOf, startPair } from '../support/strict-server.js';

// Each row has the step, the reply, its reason, its scope, and whether it asks us to slow down.
const MEANINGS = [
  [
    'rcpt',
    '550 5.1.1 The account that you tried to reach does not exist. Check the address',
    'no-such-user',
    'recipient',
  ],
  ['rcpt', '550 5.5.0 Action not taken: mailbox unavailable', 'no-such-user', 'recipient'],
  ['rcpt', '550 5.1.10 RESOLVER.ADR.RecipientNotFound; the lookup found nobody', 'no-such-user', 'recipient'],
  ['rcpt', '550 unrouteable address', 'no-such-user', 'recipient'],
  ['rcpt', '550 5.1.1 <ann@example.net>... user unknown', 'no-such-user', 'recipient'],
  ['rcpt', '550 That mailbox was not found', 'no-such-user', 'recipient'],
  ['rcpt', '550 Invalid recipient, see https://example.net/550', 'no-such-user', 'recipient'],
  ['rcpt', '550 5.1.6 This recipient is no longer on the server', 'no-such-user', 'recipient'],
  ['rcpt', '452 4.2.2 That inbox is out of storage', 'mailbox-full', 'recipient'],
  ['rcpt', '550 5.2.2 <ann@example.net>... the mailbox is full', 'mailbox-full', 'recipient'],
  ['rcpt', '550 5.2.1 The account you tried to reach has been disabled', 'disabled', 'recipient'],
  ['rcpt', '550 5.5.0 Recipient account is blocked (XY_426)', 'disabled', 'recipient'],
  ['rcpt', '550 This mailbox is frozen', 'disabled', 'recipient'],
  ['rcpt', '450 4.1.1 <ann@example.net>: unverified address: verification is in progress', 'temporary', 'unknown'],
  ['rcpt', '451 Our resources are temporarily unavailable', 'temporary', 'unknown'],
  ['rcpt', '452 4.5.3 These recipients are in several regions', 'temporary', 'message'],
  ['mail', '452 4.4.5 Not enough disk space, try later', 'temporary', 'server'],
  ['greeting', '554 Blocked, see https://example.net/lookup?ip=192.0.2.9', 'blocked', 'server'],
  ['greeting', '554 No service for you: bad PTR record', 'blocked', 'server'],
  ['mail', '550 5.7.1 The network of [192.0.2.9] is on our block list', 'blocked', 'server'],
  ['mail', '553 5.7.1 No connections from 192.0.2.9, which Spamhaus lists', 'blocked', 'server'],
  ['rcpt', '554 5.7.1 Client host [192.0.2.9] blocked using list.example.net', 'blocked', 'server'],
  ['rcpt', '550 Unrouteable address\nSender verify failed', 'blocked', 'server'],
  ['rcpt', '450 4.1.8 <shop@example.com>: Sender address rejected: no such host', 'blocked', 'server'],
  ['rcpt', '554 This host network is not allowed', 'blocked', 'server'],
  ['rcpt', '550 5.2.1 This user is receiving mail at a rate that prevents more', 'mailbox-busy', 'recipient'],
  ['mail', '421 4.7.0 Deferred for the unexpected volume from 192.0.2.9', 'rate-limited', 'server', true],
  ['rcpt', '452 4.5.3 Too many recipients at once', 'rate-limited', 'message'],
  ['rcpt', '550 5.1.1 192.0.2.9 has had too many recipients in this hour', 'rate-limited', 'server'],
  ['rcpt', '554 5.7.1 <ann@example.net>: Relay access denied', 'relay-denied', 'server'],
  ['rcpt', '550 Relaying is not permitted', 'relay-denied', 'server'],
  ['rcpt', '451 4.7.1 Rate limit', 'rate-limited', 'server', true],
  ['data', '451 4.7.1 Rate limit', 'rate-limited', 'server', true],
  ['rcpt', '454 4.7.1 Relay access denied', 'relay-denied', 'server'],
  ['rcpt', '452 4.3.1 Insufficient system storage', 'temporary', 'server'],
  ['rcpt', '451 4.3.5 Server configuration problem', 'temporary', 'server'],
  ['data', '451 4.3.0 Error: queue file write error', 'temporary', 'server'],
  ['data', '451 4.3.0 Try later', 'temporary', 'unknown'],
  ['rcpt', '452 4.3.1 This mailbox is full', 'mailbox-full', 'recipient'],
  ['data', '432 4.3.2 Busy', 'temporary', 'server', true],
  ['data', '554 5.7.1 Message too large', 'too-large', 'message'],
  ['data', '552 Mailbox full', 'mailbox-full', 'recipient'],
  ['data', '554 Message rejected: Email address is not verified', 'blocked', 'unknown'],
  ['data', '554 This account has been disabled or discontinued', 'blocked', 'unknown'],
  ['rcpt', '550 5.7.1 RESOLVER.RST.AuthRequired; authentication required', 'restricted', 'recipient'],
  ['rcpt', '552 5.2.3 Message length exceeds limit set by recipient', 'too-large', 'recipient'],
  ['rcpt', '525 5.7.13 Disabled recipient address', 'disabled', 'recipient'],
  ['mail', '452 4.5.3 Too many recipients: Too many messages sent', 'rate-limited', 'server', true],
  ['greeting', '550 5.7.30 Basic authentication is not supported', 'blocked', 'server'],
  ['rcpt', '450 4.7.3 Organization queue quota exceeded', 'temporary', 'unknown'],
  ['rcpt', '550 5.7.322 certificate-expired: The destination mail server has expired', 'unclear', 'unknown'],
  ['rcpt', '550 5.7.323 tlsa-invalid: The domain is invalid', 'unclear', 'unknown'],
  ['rcpt', '550 5.7.324 dnssec-invalid: Destination domain returned invalid records', 'unclear', 'unknown'],
  ['rcpt', '550 Quota exceeded', 'mailbox-full', 'unknown'],
  ['data', '554 5.6.0 Malformed header', 'unclear', 'message'],
  ['data', '554 Computer says no', 'unclear', 'unknown'],
];

test.each(MEANINGS)('at %s, %j is %s, with the scope %s', (step, line, reason, scope, slowDown = false) => {
  const [, code, enhancedCode, text] = /^(\d+) (\d\.\d+\.\d+)? ?(.*)$/s.exec(line);
  expect(meaningOf({ code: Number(code), enhancedCode, text }, step)).toEqual({ step, reason, scope, slowDown });
});

test.each([
  ['END', '554 5.7.1 Message too large', { code: 'MESSAGE_TOO_LARGE', scope: 'message', attempts: 1 }],
  ['END', '552 Mailbox full', { code: 'MESSAGE_REJECTED', scope: 'recipient', attempts: 1 }],
  ['RCPT', '451 Later', { code: 'RECIPIENTS_REJECTED', scope: 'unknown', attempts: 3 }],
  ['MAIL', 'drop', { code: 'CONNECTION_LOST', scope: 'server', attempts: 3 }],
  [
    'AUTH',
    '550 5.7.30 Basic authentication is not supported',
    { scope: 'server', message: expect.stringContaining('OAuth') },
  ],
  ['MAIL', '550 5.7.30 Basic authentication is not supported', { message: expect.stringContaining('OAuth') }],
])('%s answered with %j reaches the caller with its meaning', async (verb, reply, expected) => {
  const { server, mailer } = await startPair({ script: at(verb, reply) }, { auth: { user: 'u', password: 'secret' } });
  expect(await failureOf(mailer.send(note()))).toMatchObject({ ...expected, server: `127.0.0.1:${server.port}` });
});

test('only smtp matches the words of a reply', () => {
  const source = new URL('../../src/', import.meta.url);
  const files = readdirSync(source, { recursive: true }).filter((name) => /^(?!smtp\W).*\.ts$/.test(name));
  const matchesText =
    /\.(?:test|exec)\([\w.?!]*reply[?!]?\.text|reply[?!]?\.text\.(?:includes|match|split|startsWith|search)/;
  expect(files.length).toBeGreaterThan(50);
  expect(files.filter((name) => matchesText.test(readFileSync(new URL(name, source), 'utf8')))).toEqual([]);
});
