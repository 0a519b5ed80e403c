/** `host:port`, which is how messages name a server. */
export function serverNameOf({ host, port }: { host: string; port: number }): string {
  // Only an IPv6 address has a colon. Node's `isIPv6` takes 3 ms on first use.
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}
