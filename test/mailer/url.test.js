import { inspect } from 'node:util';
import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { Mailer } from '../../src/index.js';
import { readMailerSettings } from '../../src/mailer/options.js';
import { TestServer } from '../../src/testing/index.js';
import { thrownBy } from '../support/messages.js';

const read = (url, options) => readMailerSettings(url, options).servers[0].connection;

it.each([
  ['smtp://mail.example.com', { host: 'mail.example.com', port: 587, security: 'starttls', auth: undefined }],
  ['SMTPS://mail.example.com/', { port: 465, security: 'tls' }],
  ['smtp://mail.example.com:465', { security: 'tls' }],
  ['smtp://localhost:1025?security=none', { port: 1025, security: 'none' }],
  ['smtp://[::1]:25/?security=opportunistic', { host: '::1', port: 25, security: 'opportunistic' }],
  ['smtp://bücher.example', { host: 'xn--bcher-kva.example' }],
  ['\ufeff smtp://mail.example.com:2525\r\n', { host: 'mail.example.com', port: 2525 }],
  [
    'smtp://ann@example.com:p@s:s+w d@mail.example.com',
    { host: 'mail.example.com', auth: { user: 'ann@example.com', password: 'p@s:s+w d' } },
  ],
  ['smtp://ann:100%2525@mail.example.com', { auth: { password: '100%25' } }],
  [new URL('smtp://ann:grün@mail.example.com'), { auth: { password: 'grün' } }],
])('reads %j', (url, settings) => {
  expect(read(url)).toMatchObject(settings);
});

it('lets the second argument win, but not by undefined', () => {
  const auth = { user: 'bob', password: 'other' };
  expect(read('smtp://ann:secret@mail.example.com:25', { auth, port: undefined })).toMatchObject({ auth, port: 25 });
});

it.each([
  ['smtp://ann@example.com:hunter/w#1@mail.example.com', 'encodeURIComponent'],
  ['smtp://ann@example.com:123/hunter@mail.example.com', 'encodeURIComponent'],
  ['smtp://ann@example.com:123#hunter@mail.example.com', 'encodeURIComponent'],
  ['smtp://ann@example.com:123?hunter@mail.example.com', 'encodeURIComponent'],
  ['smtp://ann@example.com:/hunter@mail.example.com/..', 'encodeURIComponent'],
  ['smtp://ann:hunter%@mail.example.com', 'encodeURIComponent'],
  ['smtp://ann:hunter\ttwo@mail.example.com', 'line break'],
  ['smtp://ann:hunter', 'must look like'],
  ['smtp://hunter@mail.example.com', 'auth.password: is required'],
  ['smtp://mail.example.com?pool=true&pass=hunter', 'second argument'],
  ['smtp://mail.example.com?security=none&security=tls', 'second argument'],
  ['smtp://mail.example.com?security=hunter', 'must be one of'],
  ['smtps://ann:hunter@mail.example.com?security=none', 'means TLS'],
  ['"smtp://ann:hunter@mail.example.com"', 'quotes'],
  ['https://ann:hunter@mail.example.com', 'smtp:// or smtps://'],
  ['', 'smtp:// or smtps://'],
  ['smtp://', 'host: is required'],
])('refuses %j without repeating it', (url, words) => {
  const error = thrownBy(() => new Mailer(url));
  expect(error).toMatchObject({ code: 'INVALID_OPTIONS', message: expect.stringContaining(words) });
  expect(inspect(error, { depth: 20, showHidden: true })).not.toContain('hunter');
});

it('gives back any encoded password', () => {
  const password = fc.string({ unit: 'grapheme', minLength: 1 });
  const property = (text) => read(`smtp://ann:${encodeURIComponent(text)}@mail.example.com`).auth.password === text;
  fc.assert(fc.property(password, property), { seed: 1, numRuns: 300 });
});

it('never takes a piece of an unencoded password for the host', () => {
  const piece = fc.constantFrom(...'/?#@:\\[]&=.1a '.split(''), '..', 'security=none');
  const property = (password) => {
    try {
      const { host, auth } = read(`smtp://ann@example.com:${password}@mail.example.com`);
      return host === 'mail.example.com' && auth.password === password;
    } catch (error) {
      return error.code === 'INVALID_OPTIONS';
    }
  };
  fc.assert(fc.property(fc.string({ unit: piece, maxLength: 6 }), property), { seed: 1, numRuns: 2000 });
});

it.each(['starttls', 'tls', 'none'])('logs in and sends with %s', async (security) => {
  const server = await TestServer.start({ security, auth: { user: 'ann@example.com', password: 'p/w#1?%41 €' } });
  onTestFinished(() => server.close());
  const mailer = new Mailer(server.url, { tls: { ca: server.ca }, from: 'shop@example.com' });
  await mailer.send({ to: 'ann@example.net', text: 'Hi' });
  await mailer.disconnect();
  expect(server.messages).toHaveLength(1);
});
