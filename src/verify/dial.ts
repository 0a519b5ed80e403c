import { isIP, isIPv4, isIPv6 } from 'node:net';
import { MailError } from '../errors/mail-error.js';
import { SmtpClient } from '../smtp/client.js';
import { unlessAborted } from '../waiting/abort.js';
import { type Deadline, withinShare } from './deadline.js';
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

export interface Connection {
  host: string;
  client: SmtpClient;
  /** No other host or address is left to try. */
  isLastResort: boolean;
}

/** Tries a domain's mail hosts in turn, for as long as the caller asks. Yields each connection, or why there is none. */
export async function* dialInTurn(
  allHosts: readonly string[],
  dialling: Dialling,
  deadline: Deadline,
): AsyncGenerator<Connection | Finding> {
  const hosts = allHosts.slice(0, MAX_HOSTS);
  for (const host of hosts) {
    const ips = await unlessAborted(allowedAddressesOf(host, dialling), deadline.signal).catch((): Finding => ({
      reason: 'timeout',
    }));
    if (!Array.isArray(ips)) {
      yield ips;
      continue;
    }
    const isLastHost = host === hosts.at(-1);
    for (const ip of ips) {
      const isLastResort = isLastHost && ip === ips.at(-1);
      const outcome = await withinShare(deadline, isLastResort, (limit) => dial(host, ip, dialling, limit));
      const isOpen = outcome instanceof SmtpClient;
      yield isOpen ? { host, client: outcome, isLastResort } : outcome;
      // A host that is silent, or fails after its greeting, is likely to do the same at its other addresses.
      if (!isLastHost && (isOpen || outcome.reason === 'timeout')) break;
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
async function dial(host: string, ip: string, dialling: Dialling, signal: AbortSignal): Promise<SmtpClient | Finding> {
  const { port, clientName, createSocket } = dialling.probe;
  const timeouts = { connectMs: dialling.timeoutMs, commandMs: dialling.timeoutMs };
  const options = { host: ip, port, clientName, createSocket, timeouts, signal };
  // RFC 7435: between mail servers, TLS is unauthenticated, and many an MX has a certificate for another name.
  const tls = { rejectUnauthorized: false, servername: isIP(host) ? undefined : host };
  try {
    return await SmtpClient.connect({ ...options, security: 'opportunistic', tls }).catch((error: unknown) => {
      if (!(error instanceof MailError && error.code === 'TLS_FAILED')) throw error;
      return SmtpClient.connect({ ...options, security: 'none' });
    });
  } catch (error) {
    return findingOfError(error, 'greeting', signal);
  }
}
