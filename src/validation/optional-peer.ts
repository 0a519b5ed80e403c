import { MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';

/** Loads an optional peer dependency, or says how to install it. */
export async function loadPeer<T>(load: () => Promise<T>, neededBy: string, installCommand: string): Promise<T> {
  try {
    return await load();
  } catch (cause) {
    const isMissing = systemCodeOf(cause)?.endsWith('MODULE_NOT_FOUND');
    const reason = isMissing ? 'is not installed' : `failed to load (${messageOf(cause)})`;
    throw new MailError('UNSUPPORTED', `${neededBy} needs a package that ${reason}. Run: ${installCommand}`, { cause });
  }
}
