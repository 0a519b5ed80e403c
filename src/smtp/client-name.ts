import { isIP } from 'node:net';
import { addressLiteralOf } from './options.js';

const FULLY_QUALIFIED = /^([a-z\d]([a-z\d-]{0,61}[a-z\d])?\.)+[a-z]([a-z\d-]{0,61}[a-z\d])?$/i;
const NOT_PUBLIC = /^localhost\.|\.(localdomain|localhost|local)$/i;

/** The name for EHLO (RFC 5321 §4.1.4). Google's relay answers `localhost` with a misleading "421 try again later". */
export function defaultClientName(machineName: string, localAddress: string | undefined): string {
  if (FULLY_QUALIFIED.test(machineName) && !NOT_PUBLIC.test(machineName)) return machineName;
  const ip = localAddress?.replace(/^::ffff:(?=\d+\.)/i, '') ?? '';
  return addressLiteralOf(isIP(ip) ? ip : '127.0.0.1');
}
