import type { Resolver } from 'node:dns/promises';
import { isIPv4, isIPv6 } from 'node:net';
import { quote } from '../../errors/wording.js';
import type { Finding } from './check.js';
import { txtRecordsOf } from './txt-records.js';

/** RFC 7208 §4.6.4. */
const MAX_LOOKUPS = 10;
const LOOKUP = /^(?:[+?~-]?(?:(?:a|mx|ptr)(?:[:/].+)?|(?:include|exists):.+)|redirect=.+)$/;
const ALL = /^[+?~-]?all$/;
const MODIFIER = /^[a-z][\w.-]*=/;

class SpfFault extends Error {}

/** Checks that receivers can evaluate the record. Whether it covers a relay's outgoing addresses cannot be seen from here. */
export async function checkSpf(resolver: Resolver, domain: string): Promise<Finding> {
  const records = await spfRecordsOf(resolver, domain);
  const [record] = records;
  if (record === undefined) {
    const fix = `Publish a TXT record at ${domain} such as "v=spf1 include:… ~all", with the include that your provider names.`;
    return { status: 'failed', detail: `${domain} has no SPF record.`, fix };
  }
  const found = { detail: records.join('\n'), facts: { records } };
  if (records.length > 1)
    return { status: 'failed', ...found, fix: 'Merge them: with several records, SPF always fails.' };
  try {
    const all = await follow(resolver, record, { lookups: 0 });
    if (all === 'all' || all === '+all') throw new SpfFault('It lets anybody send as you. End it with ~all or -all.');
    if (all === '~all' || all === '-all') return { status: 'ok', ...found };
    return { status: 'warning', ...found, fix: 'It says nothing about other senders. End it with ~all or -all.' };
  } catch (error) {
    if (error instanceof SpfFault) return { status: 'failed', ...found, fix: error.message };
    throw error;
  }
}

async function spfRecordsOf(resolver: Resolver, domain: string): Promise<string[]> {
  return (await txtRecordsOf(resolver, domain)).filter((record) => /^v=spf1( |$)/i.test(record));
}

/** Walks a record and those that it names, as a receiver does when nothing matches. Gives the `all` that ends it. */
async function follow(resolver: Resolver, record: string, spent: { lookups: number }): Promise<string | undefined> {
  const terms = record.toLowerCase().split(' ').filter(Boolean).slice(1);
  const unknown = terms.find((term) => !isTerm(term));
  if (unknown) throw new SpfFault(`Mend ${quote(unknown)}, which is no SPF term and makes the whole record fail.`);
  const redirect = terms.filter((term) => term.startsWith('redirect='));
  for (const term of [...terms.filter((each) => !MODIFIER.test(each)), ...redirect]) {
    if (ALL.test(term)) return term;
    if (LOOKUP.test(term) && ++spent.lookups > MAX_LOOKUPS)
      throw new SpfFault(
        `With its includes it needs more than ${MAX_LOOKUPS} DNS look-ups, so it fails. Drop an include.`,
      );
    // A name with a macro depends on the message.
    const target = /^(?:.?include:|redirect=)([^%]+)$/.exec(term)?.[1];
    if (target === undefined) continue;
    const records = await spfRecordsOf(resolver, target);
    if (records.length !== 1)
      throw new SpfFault(`Mend or drop ${quote(term)}: that name has ${records.length} SPF records.`);
    const all = await follow(resolver, records[0]!, spent);
    if (redirect.includes(term) || (/^\+?all$/.test(all ?? '') && /^\+?include/.test(term))) return all;
  }
  return undefined;
}

function isTerm(term: string): boolean {
  const [, version, address = '', prefix = '0'] = /^[+?~-]?ip([46]):([^/]+)(?:\/(\d+))?$/.exec(term) ?? [];
  if (version === '4') return isIPv4(address) && Number(prefix) <= 32;
  if (version === '6') return isIPv6(address) && Number(prefix) <= 128;
  return ALL.test(term) || LOOKUP.test(term) || MODIFIER.test(term);
}
