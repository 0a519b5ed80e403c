import { type Address, asciiDomainOf } from '../address/address.js';
import { hasIcannSuffix, isDisposable } from './domain-names.js';
import { FREE_PROVIDERS } from './free-providers.js';
import { suggestDomain } from './typos.js';
import type { Traits } from './verification.js';

/** RFC 2142 and common practice, written without dots, hyphens and underscores. */
const ROLES = new Set(
  `abuse accounting accounts admin administration administrator alerts all billing booking bookings bounce bounces
  careers compliance contact contacto contactus contato customercare customerservice dev devnull dns donotreply
  enquiries enquiry everyone feedback finance ftp hello help helpdesk hostmaster hr info information inquiries
  invoice invoices it jobs kontakt legal list mail mailerdaemon marketing media news newsletter noc noreply
  notifications office operations orders partners postmaster press privacy purchasing reception recruiting
  recruitment reservations root sales security service services spam staff subscribe support sysadmin team tech
  undisclosedrecipients unsubscribe usenet uucp ventas webmaster www`.split(/\s+/),
);

export function traitsOf(address: Address | undefined): Traits {
  if (!address) return { disposable: false, role: false, free: false, icann: false };
  const domain = asciiDomainOf(address);
  const suggested = suggestDomain(domain);
  return {
    address,
    disposable: isDisposable(domain),
    role: ROLES.has(address.local.toLowerCase().replace(/\+.*|[._-]/g, '')),
    free: FREE_PROVIDERS.has(domain),
    icann: hasIcannSuffix(domain),
    ...(suggested && { suggestion: `${address.local}@${suggested}` }),
  };
}
