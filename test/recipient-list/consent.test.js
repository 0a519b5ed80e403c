import { expect, test } from 'vitest';
import { hasConsentColumn, optOutColumnOf } from '../../src/recipient-list/consent.js';

const columnOf = (header, cell) => optOutColumnOf({ email: 'ann@example.net', [header]: cell });

test.each([
  [
    'status',
    ['unsubscribed', 'Cleaned', 'blocklisted', 'non-subscribed'],
    ['subscribed', 'pending', 'cancelled', 'no', 0],
  ],
  ['Accepts Email Marketing', ['no', 'FALSE', false, 0], ['yes', true]],
  ['accepts_marketing', ['no', Buffer.of(0)], ['yes', Buffer.of(1)]],
  ['email_disabled', ['true', true], ['false', false]],
  ['blocklisted', ['t', 1n], ['f']],
  [
    'unsubscribed',
    ['1', 'x', 'WAHR', 'Yes ', '2026-03-01', new Date(2026, 2)],
    ['0', 'no', 'NULL', 'n/a', '0000-00-00'],
  ],
  ['opt_out', ['Y', 1], ['N', 0]],
  ['HasOptedOutOfEmail', [true], [false]],
  ['Unsubscribed from all email', ['true'], ['false']],
  ['Do Not Email', ['TRUE', 'Do Not Allow'], ['Allow']],
  ['Email Marketing Consent', ['UNSUBSCRIBED', 'NEVER_SUBSCRIBED'], ['SUBSCRIBED']],
  ['subscribed_to_emails', ['false'], ['true']],
  ['unsubscribed_at', ['2026-03-01 09:00', '1 March 2026', 1772323200], ['0', 'never']],
  ['UNSUB_TIME', ['2026-03-01 09:00:00'], []],
  ['Newsletter', ['nein'], ['ja', 'weekly']],
])('%s forbids mail only with some values', (header, forbidding, others) => {
  for (const cell of forbidding) expect([cell, columnOf(header, cell)]).toEqual([cell, header]);
  for (const cell of [...others, '', null, undefined])
    expect([cell, columnOf(header, cell)]).toEqual([cell, undefined]);
  expect(hasConsentColumn({ [header]: '' })).toBe(true);
});

test.each([
  ['Accepts SMS Marketing', 'no'],
  ['sms_status', 'unsubscribed'],
  ['Room Status', 'cleaned'],
  ['Payment Status', 'bounced'],
  ['unsubscribe_url', 'https://example.com/2026'],
  ['active_subscription', 'false'],
  ['OPTIN_TIME', '0'],
  ['vip', 'no'],
])('%s is about something else', (header, cell) => {
  expect(columnOf(header, cell)).toBeUndefined();
  expect(hasConsentColumn({ [header]: cell })).toBe(false);
});

test.each([
  ['Unsubscribed (Y/N)', 'Y', 'N'],
  ['Newsletter (yes/no)', 'No, by phone', 'Yes, weekly'],
  ['unsubscribed', 'Yes - by phone', 'No - asked twice'],
  ['Unsubscribe Date (UTC)', '2026-01-01', '1970-01-01 00:00:00'],
  ['unsubscribed_at', '2026-01-01', '0001-01-01T00:00:00Z'],
  ['Unsubscribe', 'x', 'https://example.com/leave/2026/abc'],
  ['Mailchimp Status', 'Unsubscribed (manual)', 'subscribed'],
  ['Status', 'junk', 'active'],
  ['Marketing contact status', 'Non-marketing contact', 'Marketing contact'],
  ['Email hard bounce reason', 'UNKNOWN_USER', 'MAILBOX_FULL'],
  ['Email Suppressions', '[{"reason":"UNSUBSCRIBE"}]', '[]'],
  ['Do not allow Bulk Emails', 'Do Not Allow', 'Allow'],
  ['Email preference', 'Opted out', 'HTML'],
  ['subscriber_type', 'unsubscribed', 'regular'],
  ['Marketing consent', 'Not given', 'Given'],
  ['Newsletter abonniert', 'nein', 'ja'],
])('%s forbids mail with %j, and not with %j', (header, forbidding, other) => {
  expect([columnOf(header, forbidding), columnOf(header, other)]).toEqual([header, undefined]);
});
