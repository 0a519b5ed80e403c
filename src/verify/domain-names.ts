// What a domain's name shows without asking anyone. Each function takes it in lower case and A-labels.
import { disposableEmailBlocklistSet } from 'disposable-email-domains-js';
import { parse } from 'tldts';

/** RFC 6761, 7686 and 9476. `.test` and `.example` are left to DNS, so that a test's own resolver can serve them. */
const NEVER_IN_DNS = /\.(?:localhost|localdomain|invalid|onion|alt|\d+)$/;
/** RFC 6762, RFC 8375, and the name that ICANN keeps for private networks. */
const PRIVATE_NETWORK = /\.(?:local|home\.arpa|internal)$/;

let disposableDomains: Set<string> | undefined;

export function hasIcannSuffix(domain: string): boolean {
  return domain.includes('.') && parse(domain, { allowPrivateDomains: true, extractHostname: false }).isIcann === true;
}

export function isNonPublic(domain: string, allowPrivateNetworks: boolean): boolean {
  if (domain.startsWith('[') || !domain.includes('.') || NEVER_IN_DNS.test(domain)) return true;
  return !allowPrivateNetworks && PRIVATE_NETWORK.test(domain);
}

export function isDisposable(domain: string): boolean {
  const listed = (disposableDomains ??= disposableEmailBlocklistSet());
  return domain.split('.').some((_, index, labels) => listed.has(labels.slice(index).join('.')));
}
