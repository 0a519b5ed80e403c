import { isUtf8 } from 'node:buffer';
import { MailError, plainReasonOf } from '../errors/mail-error.js';
import { usageError } from './command.js';
import { nameOfFile, readBinaryFile } from './files.js';

/** Every DER structure starts as a SEQUENCE. */
const DER_SEQUENCE = 0x30;

/** An empty variable is not set, as in CI when a secret is missing. A .env file from Windows leaves a CR. */
export function fromEnvironment(name: string): string | undefined {
  return process.env[name]?.replace(/[\r\n]+$/, '') || undefined;
}

/** A file of one line. Spaces stay, since a password may end in one. */
export async function readSecretFile(path: string, flag: string): Promise<string> {
  const secret = (await decode(await readSecretBytes(path, flag))).replace(/^[\r\n]+|[\r\n]+$/g, '');
  if (secret !== '' && !/[\r\n]/.test(secret)) return secret;
  throw usageError(`${flag}: ${nameOfFile(path)} must hold one line, with nothing but the value.`);
}

/** A key or a certificate: PEM as text, or DER as it is. */
export async function readKeyFile(path: string, flag: string): Promise<Buffer> {
  const bytes = await readSecretBytes(path, flag);
  return bytes[0] === DER_SEQUENCE && !bytes.includes('-----BEGIN') ? bytes : Buffer.from(await decode(bytes));
}

/** Users also give the secret itself in place of its file, so the path stays out of the error. */
async function readSecretBytes(path: string, flag: string): Promise<Buffer> {
  try {
    return await readBinaryFile(path);
  } catch (error) {
    if (!(error instanceof MailError) || error.code !== 'FILE_UNREADABLE') throw error;
    const reason = plainReasonOf(error.cause);
    throw new MailError(error.code, `Cannot read the file that ${flag} names${reason ? `: ${reason}` : ''}.`);
  }
}

/** This does not use `readTextFile`, which would copy standard input to disk. */
async function decode(bytes: Buffer): Promise<string> {
  const utf16 = bytes.includes(0) || /^(fffe|feff)/.test(bytes.toString('hex', 0, 2));
  if (!utf16 && isUtf8(bytes)) return bytes.toString().replace(/^\ufeff/, '');
  return (await import('iconv-lite')).default.decode(bytes, utf16 ? 'utf-16' : 'windows-1252');
}
