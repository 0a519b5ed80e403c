import { BlockList, isIP, isIPv4, isIPv6 } from 'node:net';
import { unlessAborted } from '../async/abort.js';
import { MailError } from '../errors/mail-error.js';
import { SmtpClient } from '../smtp/client.js';
import { type Deadline, withinShare } from './deadline.js';
import type { MailDns } from './mail-dns.js';
import type { ProbeSettings } from './options.js';
import { type Finding, findingOfError } from './verification.js';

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

// Whoever types an address also chooses its MX records, and could point the probe at our own network.
// The ranges are those of IANA's special-purpose address registries (RFC 6890), with multicast and the reserved rest.

const SPECIAL_IPV4 = [
  '0.0.0.0/8',
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '169.254.0.0/16',
  '172.16.0.0/12',
  '192.0.0.0/24',
  '192.0.2.0/24',
  '192.88.99.0/24',
  '192.168.0.0/16',
  '198.18.0.0/15',
  '198.51.100.0/24',
  '203.0.113.0/24',
  '224.0.0.0/3',
];
/** RFC 6052: how a machine with only IPv6 reaches the IPv4 address in the last 32 bits. */
const NAT64 = '64:ff9b::';

const specialIpv4 = listOf('ipv4', SPECIAL_IPV4);
const globalIpv6 = listOf('ipv6', ['2000::/3', `${NAT64}/96`]);
// Teredo (in 2001::/23) and 6to4 (2002::/16) can wrap any IPv4 address.
const specialIpv6 = listOf('ipv6', [
  '2001::/23',
  '2001:db8::/32',
  '2002::/16',
  '3fff::/20',
  ...SPECIAL_IPV4.map((range) => NAT64 + range.replace(/\d+$/, (bits) => String(96 + Number(bits)))),
]);

function isPublicIp(ip: string): boolean {
  if (isIP(ip) === 4) return !specialIpv4.check(ip, 'ipv4');
  return isIP(ip) === 6 && !ip.includes('%') && globalIpv6.check(ip, 'ipv6') && !specialIpv6.check(ip, 'ipv6');
}

function listOf(family: 'ipv4' | 'ipv6', ranges: string[]): BlockList {
  const list = new BlockList();
  for (const [network, bits] of ranges.map((range) => range.split('/'))) list.addSubnet(network!, Number(bits), family);
  return list;
}
