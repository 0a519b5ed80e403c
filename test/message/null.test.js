// Values as they come from a database.
import { expect, test } from 'vitest';
import { Email, Mailer } from '../../src/index.js';
import { BASE, composed, thrownBy } from '../support/messages.js';
import { startStrictServer } from '../support/strict-server.js';

const OPTIONAL = `sender returnPath cc bcc replyTo subject text alternatives calendar attachments listUnsubscribe listId
  priority date messageId inReplyTo references headers`.split(/\s+/);

test('null is the same as leaving a field out, at any depth', () => {
  const nulls = Object.fromEntries(OPTIONAL.map((name) => [name, null]));
  expect(new Email({ ...BASE, html: 'Hi', ...nulls }).toJSON()).toEqual(new Email({ ...BASE, html: 'Hi' }).toJSON());
  const init = (none) => ({
    to: { name: none, address: 'ann@example.net' },
    html: { content: 'Hi', charset: none, encoding: none, headers: none },
    attachments: [{ content: 'a', filename: none, contentType: none, cid: none, encoding: none }],
    listUnsubscribe: { url: 'https://example.com/u', mailto: none, oneClick: none },
    headers: { 'X-Tag': none },
  });
  expect(new Email(init(null)).toJSON()).toEqual(new Email(init(undefined)).toJSON());
});

test('null clears a field in with()', () => {
  expect(new Email({ ...BASE, bcc: 'bob@example.net' }).with({ bcc: null }).bcc).toEqual([]);
});

test.each([{ to: ['ann@example.net', null] }, { to: { address: null } }, { attachments: [{ content: null }] }])(
  'null is refused where something would be lost: %j',
  (init) => expect(thrownBy(() => new Email(init)).code).toBe('INVALID_MESSAGE'),
);

test('a header may be a number', async () => {
  const { parsed } = await composed({ headers: { 'X-Id': [0, 1.5, 12n] } });
  expect(
    parsed.headers
      .filter(({ key }) => key === 'x-id')
      .map(({ value }) => value)
      .sort(),
  ).toEqual(['0', '1.5', '12']);
  expect(() => new Email({ headers: { 'X-Id': Number.NaN } })).toThrow('finite number');
});

test.each([
  { auth: null },
  { tls: null },
  { tls: { ca: null } },
  { dkim: null },
  { auth: { user: 'ann', password: null } },
])('null never switches off a login or a protection: %j', (options) => {
  expect(() => new Mailer({ host: '127.0.0.1', ...options })).toThrow('is null');
  expect(() => new Mailer('smtps://ann:secret@127.0.0.1', options)).toThrow('is null');
});

test('a null option leaves what the URL says, and a null envelope sender is still the empty one', async () => {
  const server = await startStrictServer();
  const { host, port } = server.options;
  const mailer = new Mailer(`smtp://${host}:${port}?security=none`, { port: null, security: null, from: null });
  await mailer.send(BASE, { envelope: { from: null }, signal: null, dsn: null });
  await mailer.disconnect();
  expect(server.messages).toMatchObject([{ from: '', to: [BASE.to] }]);
});
