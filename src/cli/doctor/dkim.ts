import { createPublicKey, type KeyObject } from 'node:crypto';
import type { Resolver } from 'node:dns/promises';
import { dkimRecordName, dkimRecordOf, publishedBytesOf } from '../dkim-record.js';
import type { Finding } from './check.js';
import { organizationOf } from './dmarc.js';
import { tagsOf, txtRecordsOf } from './txt-records.js';

export interface DkimIdentity {
  domain: string;
  selector: string;
  /** Missing when a provider signs. */
  privateKey: KeyObject | undefined;
}

export async function checkDkim(resolver: Resolver, fromDomain: string, identity?: DkimIdentity): Promise<Finding> {
  if (!identity) {
    const fix = 'Give --dkim-selector and --dkim-key, or make a key with: postwire dkim-keygen';
    return { status: 'skipped', detail: 'No selector was given.', fix };
  }
  const { domain, selector, privateKey } = identity;
  const name = dkimRecordName(selector, domain);
  const records = (await txtRecordsOf(resolver, name)).filter((record) => tagsOf(record).has('p'));
  const facts = { name, records };
  const problem = problemOf(records, privateKey);
  if (problem) {
    const wanted = privateKey
      ? `\n${dkimRecordOf(privateKey)}`
      : ' the one that your provider or dkim-keygen gave you.';
    return {
      status: 'failed',
      detail: `${name} ${problem}.`,
      fix: `Publish there, as the only TXT record:${wanted}`,
      facts,
    };
  }
  const detail = privateKey ? `${name} matches the key.` : `${name} has a key.`;
  const fix = [
    organizationOf(domain) !== organizationOf(fromDomain) && `For DMARC, sign with a key of ${fromDomain}.`,
    /\by\b/.test(tagsOf(records[0]!).get('t') ?? '') && 'Take out t=y, which has receivers treat the mail as unsigned.',
    !privateKey && 'To compare it with your own, give --dkim-key.',
  ].find(Boolean);
  return fix ? { status: 'warning', detail, fix, facts } : { status: 'ok', detail, facts };
}

/** RFC 6376 §3.6.1. */
function problemOf(records: string[], privateKey: KeyObject | undefined): string | undefined {
  if (records.length !== 1) return records.length === 0 ? 'has no DKIM record' : 'has several DKIM records';
  const tags = tagsOf(records[0]!);
  const [type, published] = [tags.get('k') ?? 'rsa', Buffer.from(tags.get('p')!, 'base64')];
  if (published.length === 0) return 'has an empty p=, which revokes the key';
  if ((tags.get('v') ?? 'DKIM1') !== 'DKIM1') return 'has a v= other than DKIM1';
  if (!(tags.get('h') ?? 'sha256').includes('sha256')) return 'has an h= that does not allow sha256';
  if (!privateKey) return undefined;
  if (type !== privateKey.asymmetricKeyType) return `has k=${type}, but the key is ${privateKey.asymmetricKeyType}`;
  // Receivers also take an RSA key without its SubjectPublicKeyInfo wrapping.
  const bare = type === 'rsa' && createPublicKey(privateKey).export({ type: 'pkcs1', format: 'der' });
  const ours = publishedBytesOf(privateKey);
  if (published.equals(ours) || (bare && published.equals(bare))) return undefined;
  return ours.subarray(0, published.length).equals(published) ? 'has the key cut short' : 'has another key';
}
