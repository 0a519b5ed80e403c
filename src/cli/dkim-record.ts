import { createPublicKey, type KeyObject } from 'node:crypto';

const ED25519_KEY_BYTES = 32;

export function dkimRecordName(selector: string, domain: string): string {
  return `${selector}._domainkey.${domain}`;
}

/** The `p=` of a record. An Ed25519 key is published bare (RFC 8463 §4). */
export function publishedBytesOf(privateKey: KeyObject): Buffer {
  const der = createPublicKey(privateKey).export({ type: 'spki', format: 'der' });
  return privateKey.asymmetricKeyType === 'rsa' ? der : der.subarray(-ED25519_KEY_BYTES);
}

export function dkimRecordOf(privateKey: KeyObject): string {
  return `v=DKIM1; k=${privateKey.asymmetricKeyType}; p=${publishedBytesOf(privateKey).toString('base64')}`;
}
