// DKIM keys for tests, and mailauth as their judge. Public keys come from a table in memory, never from DNS.
import { createPublicKey, generateKeyPairSync } from 'node:crypto';
import { dkimVerify } from 'mailauth/lib/dkim/verify.js';

/** A fresh key, ready to be the `dkim` option. `type` is 'rsa' or 'ed25519', and is also the default selector. */
export function makeDkimKey(type = 'rsa', { domain = 'example.com', selector = type, bits = 2048 } = {}) {
  const { privateKey } = generateKeyPairSync(type, type === 'rsa' ? { modulusLength: bits } : {});
  return { domain, selector, privateKey: privateKey.export({ type: 'pkcs8', format: 'pem' }) };
}

/** The TXT record that publishes a key. Ed25519 is published as its bare 32 bytes (RFC 8463 §4). */
export function dkimRecordOf({ privateKey }) {
  const publicKey = createPublicKey(privateKey);
  const der = publicKey.export({ type: 'spki', format: 'der' });
  const published = publicKey.asymmetricKeyType === 'rsa' ? der : der.subarray(-32);
  return `v=DKIM1; k=${publicKey.asymmetricKeyType}; p=${published.toString('base64')}`;
}

/**
 * One `{ result, selector, signedHeaders }` for each signature, from the top. `result` is 'pass' for a good one,
 * and `signedHeaders` holds lower-case names. An unsigned message gives a single 'none'.
 */
export async function verifyDkim(eml, keys) {
  const resolver = async (name) => {
    const key = [keys].flat().find(({ selector, domain }) => name === `${selector}._domainkey.${domain}`);
    if (!key) throw Object.assign(new Error(`No record for ${name}`), { code: 'ENOTFOUND' });
    return [[dkimRecordOf(key)]];
  };
  const { results } = await dkimVerify(Buffer.from(eml), { resolver });
  return results.map(({ status, selector, signingHeaders }) => ({
    result: status.result,
    selector,
    signedHeaders: signingHeaders?.keys.toLowerCase().split(/\s*:\s*/) ?? [],
  }));
}
