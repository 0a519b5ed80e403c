import type { Resolver } from 'node:dns/promises';
import { MailError, messageOf, systemCodeOf } from '../../errors/mail-error.js';

/** A name without records gives none. A name server that fails throws, since that says nothing about them. */
export async function txtRecordsOf(resolver: Resolver, name: string): Promise<string[]> {
  try {
    return (await resolver.resolveTxt(name)).map((strings) => strings.join(''));
  } catch (error) {
    const code = systemCodeOf(error);
    if (code === 'ENODATA' || code === 'ENOTFOUND' || code === 'EBADNAME') return [];
    const message = `DNS gave no answer for ${name} (${code ?? messageOf(error)}). Try again, or with --dns-server.`;
    throw new MailError('CONNECTION_FAILED', message, { retryable: true });
  }
}

/** The `name=value; …` of DKIM and DMARC (RFC 6376 §3.2). */
export function tagsOf(record: string): Map<string, string> {
  const pairs = record.split(';').map((tag) => tag.split('='));
  return new Map(pairs.map(([name, ...value]) => [name!.trim().toLowerCase(), value.join('=').trim()]));
}
