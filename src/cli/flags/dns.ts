import { Resolver } from 'node:dns/promises';
import { readDnsName } from '../../dkim/keys.js';
import { usageError } from '../command.js';

/** Returns the name in ASCII and lower case, without a final dot. */
export function readDnsFlag(flag: string, text: string, example: string): string {
  try {
    return readDnsName(text.trim().replace(/\.$/, '')).toLowerCase();
  } catch {
    throw usageError(`${flag} must be a DNS name, such as ${example}.`);
  }
}

/** Asks the servers of `--dns-server`, or else the system's. */
export function createResolver(servers: string[] | undefined): Resolver {
  const resolver = new Resolver({ timeout: 4000, tries: 2 });
  if (!servers) return resolver;
  // Node wraps a port past 65535 around, and some versions crash on port 0.
  const ports = servers.map((server) => Number(/^(?:\[.*\]|[^:]*):(.*)$/.exec(server)?.[1] ?? 53));
  try {
    if (!ports.every((port) => port >= 1 && port <= 65_535)) throw new RangeError('port');
    resolver.setServers(servers);
  } catch {
    throw usageError('--dns-server takes an IP address, with or without a port, as in 192.0.2.1 or [::1]:5353.');
  }
  return resolver;
}
