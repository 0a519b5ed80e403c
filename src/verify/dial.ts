import { isIP, isIPv4, isIPv6 } from 'node:net';
import { MailError } from '../errors/mail-error.js';
import { SmtpClient } from '../smtp/client.js';
import { unlessAborted } from '../waiting/abort.js';
import { within } from './deadline.js';
import type { MailDns } from './mail-dns.js';
import type { ProbeSettings } from './options.js';
import { isPublicIp } from './public-ip.js';
import { findingOfError } from './refusals.js';
import type { Finding } from './verification.js';

// A stranger's domain may list any number of hosts.
const MAX_HOSTS = 5;

export interface Dialling {
  dns: MailDns;
  probe: ProbeSettings;
  timeoutMs: number;
}

export interface Deadline {
  signal: AbortSignal;
  /** By `performance.now()`. */
  endsAt: number;
}

export interface Connection {
  host: string;
  client: SmtpClient;
}

/** Tries a domain's mail hosts in turn, for as long as the caller asks. Yields each connection, or why there is none. */
export async function* dialInTurn(
  allHosts: readonly string[],
  dialling: Dialling,
  { signal, endsAt }: Deadline,
): AsyncGenerator<Connection | Finding> {
  const hosts = allHosts.slice(0, MAX_HOSTS);
  for (const host of hosts) {
    const ips = await unlessAborted(allowedAddressesOf(host, dialling), signal).catch((): Finding => ({
      reason: 'timeout',
    }));
    if (!Array.isArray(ips)) {
      yield ips;
      continue;
    }
    const isLastHost = host === hosts.at(-1);
    for (const ip of ips) {
      // A host that swallows packets must leave time for the next.
      const share = (endsAt - performance.now()) / (isLastHost && ip === ips.at(-1) ? 1 : 2);
      const outcome = await within(share, signal, (limit) => dial(host, ip, dialling, limit));
      yield outcome;
      if ('reason' in outcome && outcome.reason === 'timeout' && !isLastHost) break;
    }
  }
}

async function allowedAddressesOf(host: string, { dns, probe }: Dialling): Promise<string[] | Finding> {
  const all = await dns.addressesOf(host);
  if (all === 'dns-failure') return { reason: all };
  if (all.length === 0) return { reason: 'unreachable' };
  const allowed = all.filter((ip) => probe.allowPrivateHosts || isPublicIp(ip));
  const chosen = [...allowed.filter((ip) => isIPv4(ip)).slice(0, 2), ...allowed.filter((ip) => isIPv6(ip)).slice(0, 1)];
  return chosen.length > 0 ? chosen : { reason: 'private-host' };
}

/** Dials the address and never the name, which could resolve differently a second time. */
async function dial(host: string, ip: string, dialling: Dialling, signal: AbortSignal): Promise<Connection | Finding> {
  const { port, clientName, createSocket } = dialling.probe;
  const timeouts = { connectMs: dialling.timeoutMs, commandMs: dialling.timeoutMs };
  const options = { host: ip, port, clientName, createSocket, timeouts, signal };
  // RFC 7435: between mail servers, TLS is unauthenticated, and many an MX has a certificate for another name.
  const tls = { rejectUnauthorized: false, servername: isIP(host) ? undefined : host };
  try {
    const client = await SmtpClient.connect({ ...options, security: 'opportunistic', tls }).catch((error: unknown) => {
      if (!(error instanceof MailError && error.code === 'TLS_FAILED')) throw error;
      return SmtpClient.connect({ ...options, security: 'none' });
    });
    return { host, client };
  } catch (error) {
    return findingOfError(error, 'greeting', signal);
  }
}
