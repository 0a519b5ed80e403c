// The further servers of a command. Each is a URL with its own login, and never gets that of the first server.
import { rootCertificates } from 'node:tls';
import { type Command, Option } from 'commander';
import { MailError } from '../../errors/mail-error.js';
import { type MailerOptions, readMailerSettings, type ServerOptions } from '../../mailer/options.js';
import { optionsFromUrl } from '../../mailer/url.js';
import { collect, usageError } from '../command.js';
import { fromEnvironment, readSecretFile } from '../secrets.js';

export interface FallbackFlags {
  fallbackUrl?: string[];
  fallbackUrlFile?: string[];
  strategy?: MailerOptions['strategy'];
}

export function declareFallbackFlags(command: Command): Command {
  return command
    .option(
      '--fallback-url <url>',
      'a further server, with its own login; repeatable (default: SMTP_FALLBACK_URL)',
      collect,
    )
    .option('--fallback-url-file <file>', 'a file that holds such a URL; repeatable', collect)
    .addOption(
      new Option('--strategy <name>', 'how to use several servers (default: failover)').choices([
        'failover',
        'round-robin',
      ]),
    );
}

/**
 * The options of each further server. The variable goes with SMTP_URL, so it counts only if `usesVariable`: mail that a
 * flag sends to a test server must not fall back on a real one.
 */
export async function readFallbacks(
  flags: FallbackFlags,
  first: ServerOptions,
  usesVariable: boolean,
): Promise<ServerOptions[]> {
  const urls = [...(flags.fallbackUrl ?? [])];
  for (const path of flags.fallbackUrlFile ?? []) urls.push(await readSecretFile(path, '--fallback-url-file'));
  if (urls.length === 0 && usesVariable) urls.push(...(fromEnvironment('SMTP_FALLBACK_URL')?.match(/\S+/g) ?? []));
  if (urls.length === 0 && flags.strategy) throw usageError('--strategy needs a further server: give --fallback-url.');
  const ca = first.tls?.ca;
  // One of the servers may have a private certificate while another has a public one.
  const tls = typeof ca === 'string' ? { ca: [...rootCertificates, ca] } : undefined;
  return urls.map((url, at) => {
    try {
      const own = optionsFromUrl(url);
      readMailerSettings(own);
      return { ...own, tls, allowInsecureAuth: first.allowInsecureAuth, rateLimit: first.rateLimit };
    } catch (error) {
      if (!(error instanceof MailError)) throw error;
      // The flags that the usual wording names are those of the first server.
      const problem = error.wording.with(({ name }) => (name === 'url.password' ? 'percent-encode it' : undefined));
      throw usageError(`--fallback-url${urls.length > 1 ? ` number ${at + 1}` : ''}: ${String(problem)}`);
    }
  });
}
