import type { Resolver } from 'node:dns/promises';
import { getDomain } from 'tldts';
import type { Finding } from './check.js';
import { tagsOf, txtRecordsOf } from './txt-records.js';

/** RFC 7489 §3.2. */
export function organizationOf(domain: string): string {
  return getDomain(domain, { allowPrivateDomains: true }) ?? domain;
}

/** A subdomain without a record has that of its organization (RFC 7489 §6.6.3). */
export async function checkDmarc(resolver: Resolver, domain: string): Promise<Finding> {
  for (const owner of new Set([domain, organizationOf(domain)])) {
    const name = `_dmarc.${owner}`;
    const records = (await txtRecordsOf(resolver, name)).filter((record) => /^[vV] *= *DMARC1 *(;|$)/.test(record));
    if (records.length === 0) continue;
    const found = { detail: records.join('\n') + (owner === domain ? '' : ` (at ${name})`), facts: { name, records } };
    if (records.length > 1) return { status: 'failed', ...found, fix: 'Keep one: receivers ignore them all.' };
    const tags = tagsOf(records[0]!);
    const policy = ((owner === domain ? undefined : tags.get('sp')) ?? tags.get('p'))?.toLowerCase();
    if (policy === 'quarantine' || policy === 'reject') return { status: 'ok', ...found };
    if (policy !== 'none') return { status: 'failed', ...found, fix: 'Give it p=none, p=quarantine or p=reject.' };
    return {
      status: 'warning',
      ...found,
      fix: 'It only watches. Once your own mail passes, move from none to quarantine.',
    };
  }
  const fix = `Publish "v=DMARC1; p=none" as a TXT record at _dmarc.${domain}.`;
  return { status: 'failed', detail: `${domain} has no DMARC record.`, fix };
}
