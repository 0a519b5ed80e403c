import { domainToASCII } from 'node:url';
import { usageError } from '../output/exit-codes.js';

/** In ASCII and lower case, without a final dot. */
export function readDnsName(flag: string, text: string, example: string): string {
  const bare = text.trim().replace(/\.$/, '');
  const name = /^[\w.\u0080-\uffff-]+$/.test(bare) && /[^ -~]/.test(bare) ? domainToASCII(bare) : bare.toLowerCase();
  if (name.length <= 253 && /^[\w-]{1,63}(\.[\w-]{1,63})*$/.test(name)) return name;
  throw usageError(`${flag} must be a DNS name, such as ${example}.`);
}
