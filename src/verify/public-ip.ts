// Whoever types an address also chooses its MX records, and could point the probe at our own network.
// The ranges are those of IANA's special-purpose address registries (RFC 6890), with multicast and the reserved rest.
import { BlockList, isIP } from 'node:net';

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

export function isPublicIp(ip: string): boolean {
  if (isIP(ip) === 4) return !specialIpv4.check(ip, 'ipv4');
  return isIP(ip) === 6 && !ip.includes('%') && globalIpv6.check(ip, 'ipv6') && !specialIpv6.check(ip, 'ipv6');
}

function listOf(family: 'ipv4' | 'ipv6', ranges: string[]): BlockList {
  const list = new BlockList();
  for (const [network, bits] of ranges.map((range) => range.split('/'))) list.addSubnet(network!, Number(bits), family);
  return list;
}
