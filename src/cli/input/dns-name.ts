import { readDnsName } from '../../dkim/keys.js';
import { usageError } from '../output/exit-codes.js';

/** In ASCII and lower case, without a final dot. */
export function readDnsFlag(flag: string, text: string, example: string): string {
  try {
    return readDnsName(text.trim().replace(/\.$/, '')).toLowerCase();
  } catch {
    throw usageError(`${flag} must be a DNS name, such as ${example}.`);
  }
}
