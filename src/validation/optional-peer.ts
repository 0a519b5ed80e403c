import { MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';

const BUNDLE_ADVICE = 'If this program is a bundle, mark that package as external and install it beside the bundle.';

/**
 * Loads an optional peer dependency, or says how to install it. Write `load` as `() => import('name')`: the build finds
 * that form and rewrites it, so that a user's bundler does not fail when the package is absent.
 */
export async function loadPeer<T>(load: () => Promise<T>, neededBy: string, installCommand: string): Promise<T> {
  try {
    return await load();
  } catch (cause) {
    const isMissing = systemCodeOf(cause)?.endsWith('MODULE_NOT_FOUND');
    const advice = isMissing
      ? `is not installed. Run: ${installCommand}`
      : `failed to load (${messageOf(cause)}). ${BUNDLE_ADVICE} Otherwise run: ${installCommand}`;
    throw new MailError('UNSUPPORTED', `${neededBy} needs a package that ${advice}`, { cause });
  }
}
