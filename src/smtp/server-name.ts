import { isIPv6 } from 'node:net';

/** `host:port`, which is how messages name a server. */
export function serverNameOf({ host, port }: { host: string; port: number }): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}
