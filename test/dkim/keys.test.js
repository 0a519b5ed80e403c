import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto';
import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { readInput } from '../../src/validation/input.js';
import { readDkimKeys } from '../../src/dkim/keys.js';
import { makeDkimKey } from '../support/dkim.js';
import { thrownBy } from '../support/messages.js';

const key = makeDkimKey('rsa', { bits: 1024 });
const pem = key.privateKey;
const object = createPrivateKey(pem);
const publicPem = createPublicKey(pem).export({ type: 'spki', format: 'pem' });
const locked = (type) => object.export({ type, format: 'pem', cipher: 'aes-128-cbc', passphrase: 'secret' });
const read = (changes) =>
  readInput('INVALID_OPTIONS', 'options', { dkim: { ...key, ...changes } }, { known: ['dkim'] }, readDkimKeys)[0];

test.each([
  ['PKCS #1 PEM', object.export({ type: 'pkcs1', format: 'pem' })],
  ['PKCS #1 DER', object.export({ type: 'pkcs1', format: 'der' })],
  ['PKCS #8 DER', object.export({ type: 'pkcs8', format: 'der' })],
  ['a KeyObject', object],
  ['PEM with escapes', pem.replaceAll('\n', '\\n')],
  ['PEM with escapes and quotes', JSON.stringify(pem.replaceAll('\n', '\r\n'))],
  ['PEM on one line', pem.replaceAll('\n', ' ')],
  ['PEM saved by Notepad', Buffer.from(`\ufeff${pem.replaceAll('\n', '\r\n')}`)],
  ['PEM beside its public key', publicPem + pem],
])('a key may be %s', (_, privateKey) => expect(read({ privateKey }).privateKey.equals(object)).toBe(true));

test.each([
  ['passphrase', { privateKey: locked('pkcs8') }],
  ['passphrase', { privateKey: locked('pkcs1') }],
  ['not the public one', { privateKey: publicPem }],
  ['not the public one', { privateKey: createPublicKey(pem) }],
  ['is not a private key', { privateKey: pem.slice(0, 300) + pem.slice(400) }],
  ['content of the PEM file', { privateKey: 'keys/dkim.pem' }],
  ['is required', { privateKey: undefined }],
  ['too short', { privateKey: makeDkimKey('rsa', { bits: 512 }).privateKey }],
  ['RSA or Ed25519', { privateKey: generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey }],
  ['DNS name', { selector: 'a; d=example.org' }],
  ['use "selector"', { keySelector: 'a' }],
  ['always signed', { skipHeaders: ['From'] }],
  ['pass an array', { skipHeaders: 'message-id:date' }],
])('a bad key is refused without being shown: %s', (reason, changes) => {
  const error = thrownBy(() => read(changes));
  expect(error.message).toContain(reason);
  expect(inspect(error)).not.toContain(pem.split('\n')[1]);
});

test('an international domain is signed in A-labels', () => {
  expect(read({ domain: 'bücher.example' }).domain).toBe('xn--bcher-kva.example');
});
