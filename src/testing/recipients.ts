import { domainToASCII } from 'node:url';

/** Whether `wanted`, if given, is among `recipients`, whatever the letter case or the IDN form of its domain. */
export function isAddressedTo(recipients: readonly string[], wanted: string | undefined): boolean {
  return wanted === undefined || recipients.map(comparable).includes(comparable(wanted));
}

function comparable(address: string): string {
  const domainStart = address.lastIndexOf('@') + 1;
  const domain = address.slice(domainStart);
  return (address.slice(0, domainStart) + (domainToASCII(domain) || domain)).toLowerCase();
}
