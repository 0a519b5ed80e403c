import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Attachment } from '../../src/message/attachment.js';
import { Email } from '../../src/message/email.js';
import { BASE, thrownBy } from '../support/messages.js';

const INJECTION = 'a\r\nBcc: eve@example.net';
const FIXTURE = new URL('fixtures/email-v1.json', import.meta.url);
const EVERY_FIELD = {
  from: 'Café <shop@example.com>',
  sender: 'agent@example.com',
  returnPath: 'bounces@example.com',
  to: { name: 'Lee, Ann', address: 'ann@example.net' },
  cc: 'cc@bücher.example',
  bcc: 'archive@example.com',
  replyTo: 'help@example.com',
  subject: 'Größe 42 🎉',
  html: { content: '<p>Grüße</p>', encoding: 'base64', charset: 'iso-8859-1', headers: { 'Content-Language': 'de' } },
  text: 'Grüße',
  alternatives: [{ contentType: 'text/watch-html', content: '<b>Hi</b>' }],
  calendar: 'BEGIN:VCALENDAR\r\nMETHOD:REQUEST\r\nEND:VCALENDAR\r\n',
  attachments: [
    { filename: 'logo.png', cid: 'logo', content: Buffer.from([0, 255]) },
    { filename: 'a.csv', content: 'a,b' },
  ],
  listUnsubscribe: { url: 'https://example.com/u', mailto: 'u@example.com', oneClick: true },
  listId: 'News <news.example.com>',
  priority: 'high',
  date: '2015-04-28 10:32:00 CDT',
  messageId: 'three@example.com',
  inReplyTo: 'two@example.com',
  references: 'one@example.com',
  headers: { 'X-Tag': ['a', 'b'] },
};

describe('a bad input', () => {
  test('gives one error with every problem', () => {
    const error = thrownBy(
      () => new Email({ to: [BASE.to, 'nobody'], subjcet: 'Hi', priority: 'urgent', attachments: [{ path: 'a.pdf' }] }),
    );
    expect(error.code).toBe('INVALID_MESSAGE');
    expect(error.issues.map(({ field }) => field)).toEqual([
      'subjcet',
      'to[1]',
      'attachments[0].path',
      'attachments[0].content',
      'priority',
    ]);
    expect(error.message).toMatch(/did you mean "subject".*Attachment\.fromFile/s);
  });

  test.each([
    ['subject', { subject: INJECTION }],
    ['to', { to: INJECTION }],
    ['from', { from: { name: INJECTION, address: BASE.from } }],
    ['returnPath', { returnPath: INJECTION }],
    ['headers.X', { headers: { X: ['a', INJECTION] } }],
    [`headers.${JSON.stringify(INJECTION)}`, { headers: { [INJECTION]: 'a' } }],
    ['html.headers.X', { html: { content: '', headers: { X: INJECTION } } }],
    ['html.charset', { html: { content: '', charset: INJECTION } }],
    ['attachments[0].filename', { attachments: [{ content: '', filename: INJECTION }] }],
    ['attachments[0].cid', { attachments: [{ content: '', cid: INJECTION }] }],
    ['attachments[0].contentType', { attachments: [{ content: '', contentType: `text/${INJECTION}` }] }],
    ['messageId', { messageId: INJECTION }],
    ['inReplyTo', { inReplyTo: INJECTION }],
    ['listId', { listId: `${INJECTION} <news.example.com>` }],
    ['listUnsubscribe', { listUnsubscribe: `<https://example.com/${INJECTION}>` }],
    ['listUnsubscribe.url', { listUnsubscribe: { url: `https://example.com/${INJECTION}` } }],
    ['listUnsubscribe.mailto', { listUnsubscribe: { mailto: `u@example.com?${INJECTION}` } }],
  ])('cannot start a header from %s', (field, init) => {
    expect(thrownBy(() => new Email(init)).issues.map((issue) => issue.field)).toEqual([field]);
  });

  test.each([
    ['Address.parseList', { to: 'a@example.net, b@example.net' }],
    ['use the field "replyTo"', { headers: { 'reply-TO': BASE.to } }],
    ['cannot be set here', { headers: { 'Content-Type': 'text/html' } }],
    ['plain object', { headers: new Map() }],
    ['await it first', { html: Promise.resolve('<p>Hi</p>') }],
    ['await it first', Promise.resolve(BASE)],
    ['8bit cannot carry', { text: { content: 'é'.repeat(500), encoding: '8bit' } }],
    ['has no character', { text: { content: '€', charset: 'iso-8859-1' } }],
    ['BEGIN:VCALENDAR', { calendar: 'invite.ics' }],
    ['is not base64', { attachments: [{ content: 'not base64!', encoding: 'base64' }] }],
    ['belongs in the HTML', { attachments: [{ content: '', cid: 'cid:logo' }] }],
    ['already used', { attachments: [1, 2].map(() => ({ content: '', cid: 'logo' })) }],
    ['needs an https url', { listUnsubscribe: { url: 'http://example.com/u', oneClick: true } }],
    ['cannot be folded', { listUnsubscribe: { url: `https://example.com/${'u'.repeat(998)}` } }],
    ['{ url, mailto }', { listUnsubscribe: 'https://example.com/u' }],
    ['not a URL', { listId: 'https://news.example.com' }],
    ['time zone', { date: '2015-04-28 10:32:00' }],
    ['ambiguous', { date: '2015-04-28 10:32:00 IST' }],
    ['real date', { date: '2015-02-30T10:32:00Z' }],
    ['real date', { date: new Date(Number.NaN) }],
    ['unique@example.com', { messageId: 'abc' }],
  ])('names the fix: %s', (fix, init) => expect(() => new Email(init)).toThrow(fix));

  test('may lack a sender until it is composed', async () => {
    await expect(new Email({ to: BASE.to }).toEml()).rejects.toMatchObject({ issues: [{ field: 'from' }] });
  });
});

describe('an Email', () => {
  test('cannot be changed, from inside or through its input', () => {
    const tags = ['a'];
    const email = new Email({ ...EVERY_FIELD, headers: { 'X-Tag': tags } });
    tags.push('b');
    email.date.setFullYear(2000);
    expect([email.headers, email.date.toISOString()]).toEqual([{ 'X-Tag': ['a'] }, '2015-04-28T15:32:00.000Z']);
    const thawed = (value) =>
      value instanceof Object &&
      !(value instanceof Date) &&
      (!Object.isFrozen(value) || Object.values(value).some(thawed));
    expect(thawed(email)).toBe(false);
  });

  test('with() replaces the given fields in a copy, and checks them', () => {
    const email = new Email(EVERY_FIELD);
    expect(email.with({ subject: 'New', text: undefined }).toJSON()).toEqual({ ...email.toJSON(), subject: 'New' });
    expect(email.subject).toBe(EVERY_FIELD.subject);
    expect(() => email.with({ to: 'nobody' })).toThrow('no @');
  });
});

describe('JSON', () => {
  test('of version 1 opens, as text, bytes or a value, to the same message', async () => {
    const text = readFileSync(FIXTURE, 'utf8');
    const expected = await new Email(EVERY_FIELD).toEml({ boundary: 'b' });
    for (const json of [text, `\ufeff${text}`, Buffer.from(text), JSON.parse(text)]) {
      expect(await Email.fromJSON(json).toEml({ boundary: 'b' })).toEqual(expected);
    }
  });

  test('is written as version 1, without the fields that are not set', () => {
    expect(new Email(EVERY_FIELD).toJSON()).toEqual(JSON.parse(readFileSync(FIXTURE, 'utf8')));
    expect(JSON.stringify(new Email({ html: '', text: false }))).toBe('{"version":1,"html":"","text":false}');
  });

  test('needs files and Blobs to be inlined first', async () => {
    const email = new Email({ attachments: [Attachment.fromFile(FIXTURE), { content: new Blob(['a']) }] });
    expect(() => JSON.stringify(email)).toThrow('inlined()');
    expect((await email.inlined()).toJSON().attachments).toMatchObject([
      { filename: 'email-v1.json', content: readFileSync(FIXTURE, 'base64') },
      { content: 'YQ==' },
    ]);
  });

  test.each([
    ['not valid JSON', '{'],
    ['new Email(fields)', BASE],
    ['Upgrade postwire', { version: 2 }],
    ['never reads a file', { version: 1, attachments: [{ path: 'a.pdf' }] }],
  ])('is refused with: %s', (reason, json) => expect(() => Email.fromJSON(json)).toThrow(reason));
});

test('a refused unsubscribe URL is one problem, also with oneClick', () => {
  const listUnsubscribe = { url: `https://example.com/${'u'.repeat(998)}`, oneClick: true };
  const { issues } = thrownBy(() => new Email({ listUnsubscribe }));
  expect(issues.map(({ field }) => field)).toEqual(['listUnsubscribe.url']);
});
