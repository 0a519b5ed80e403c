import { createPrivateKey, KeyObject } from 'node:crypto';
import { domainToASCII } from 'node:url';
import { type Input, Invalid } from '../checking/input.js';
import { asBuffer } from '../content/content.js';

/** A key whose public half is published at `selector._domainkey.domain`. */
export interface DkimKey {
  domain: string;
  selector: string;
  /** RSA or Ed25519: PEM, also with `\n` escapes as environment variables hold it, PKCS #8 DER, or a `KeyObject`. */
  privateKey: string | Uint8Array | KeyObject;
  /** Headers to leave unsigned, because a relay replaces them. */
  skipHeaders?: readonly string[];
}

export interface SigningKey {
  domain: string;
  selector: string;
  privateKey: KeyObject;
  /** In lower case. */
  skipHeaders: readonly string[];
}

/** RFC 8301 §3.2. */
const MIN_RSA_BITS = 1024;
const SHAPE = {
  known: ['domain', 'selector', 'privateKey', 'skipHeaders'],
  foreign: {
    domainName: 'use "domain"',
    keySelector: 'use "selector"',
    skipFields: 'use "skipHeaders"',
    keys: 'pass an array as "dkim"',
  },
};

/** Reads the `dkim` option. */
export function readDkimKeys(options: Input, defaultSkipHeaders: readonly string[] = []): SigningKey[] {
  return options.list('dkim', (item, name) => {
    const input = options.nested(name, item, SHAPE);
    if (!input) return undefined;
    input.require('domain', 'selector', 'privateKey');
    const domain = input.parseString('domain', readDnsName);
    const selector = input.parseString('selector', readDnsName);
    const privateKey = input.parse('privateKey', readPrivateKey);
    const skipped = input.list('skipHeaders', (header, at) => input.attempt(at, header, readSkippedHeader));
    const skipHeaders = input.has('skipHeaders') ? skipped : defaultSkipHeaders;
    return domain && selector && privateKey ? { domain, selector, privateKey, skipHeaders } : undefined;
  });
}

function readDnsName(text: string): string {
  const name = /^[\w.\u0080-\uffff-]+$/.test(text) && /[^ -~]/.test(text) ? domainToASCII(text) : text;
  if (name.length <= 253 && /^[\w-]{1,63}(\.[\w-]{1,63})*$/.test(name)) return name;
  throw new Invalid('must be a DNS name: letters, digits and hyphens, with dots between labels');
}

function readSkippedHeader(name: unknown): string {
  if (typeof name !== 'string') throw new Invalid('must be the name of a header');
  if (name.toLowerCase() === 'from') throw new Invalid('From is always signed (RFC 6376 §5.4)');
  return name.toLowerCase();
}

function readPrivateKey(value: unknown): KeyObject {
  const key = value instanceof KeyObject ? value : decodeKey(value);
  if (key.type !== 'private') throw new Invalid('must be the private key, not the public one');
  if (key.asymmetricKeyType === 'ed25519') return key;
  if (key.asymmetricKeyType !== 'rsa') throw new Invalid('must be an RSA or Ed25519 key');
  if ((key.asymmetricKeyDetails?.modulusLength ?? 0) < MIN_RSA_BITS)
    throw new Invalid(`is too short: receivers ignore RSA keys under ${MIN_RSA_BITS} bits`);
  return key;
}

function decodeKey(value: unknown): KeyObject {
  if (typeof value !== 'string' && !(value instanceof Uint8Array))
    throw new Invalid('must be a PEM string, bytes or a KeyObject');
  const bytes = typeof value === 'string' ? Buffer.from(value) : asBuffer(value);
  const pem = bytes
    .toString()
    .replace(/(\\r)?\\n/g, '\n')
    .trim();
  if (pem.includes('ENCRYPTED'))
    throw new Invalid('is protected by a passphrase; pass crypto.createPrivateKey({ key, passphrase })');
  if (pem.includes('PUBLIC KEY')) throw new Invalid('must be the private key, not the public one');
  try {
    return createPrivateKey(pem.includes('-----BEGIN') ? pem : { key: bytes, format: 'der', type: 'pkcs8' });
  } catch {
    throw new Invalid('is not a private key; pass the content of the PEM file, from "-----BEGIN" to its last line');
  }
}
