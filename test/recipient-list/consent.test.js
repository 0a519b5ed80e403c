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
