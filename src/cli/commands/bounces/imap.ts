// Reads a mailbox over IMAP, with the optional peer imapflow. The mailbox is opened read-only, so not even the
// "seen" flags change.
import { type Command, Option } from 'commander';
import type { ImapFlow, ImapFlowOptions } from 'imapflow';
import { MailError, messageOf, systemCodeOf } from '../../../errors/mail-error.js';
import { quote } from '../../../errors/wording.js';
import { type Issuer, issuerOfHost, type OAuth, type OAuthSettings, readOAuth } from '../../../oauth/options.js';
import { isRecord, readInput } from '../../../validation/input.js';
import { loadPeer } from '../../../validation/optional-peer.js';
import { parseDuration, usageError } from '../../command.js';
import { asInCode, inTermsOfFlags } from '../../errors.js';
import { declareOAuthFlags, type OAuthFlags, readOAuthFlags } from '../../flags/oauth.js';
import { readCertificates } from '../../flags/server.js';
import { fromEnvironment, readSecretFile } from '../../secrets.js';
import { MAX_MESSAGE_BYTES } from './mbox.js';

export interface ImapFlags extends OAuthFlags {
  since?: Date;
  user?: string;
  passwordFile?: string;
  accessTokenFile?: string;
  allowInsecureAuth?: boolean;
  ca?: string;
  servername?: string;
  timeout?: number;
}

interface Account {
  /** The URL without its login, for messages. */
  name: string;
  folder: string;
  options: ImapFlowOptions;
}

type Login = NonNullable<ImapFlowOptions['auth']>;

const MESSAGES_PER_FETCH = 200;
const DEFAULT_TIMEOUT_MS = 60_000;
const DAY_MS = 86_400_000;
/** With a user's refresh token, Microsoft wants another scope for IMAP than for SMTP. */
const MICROSOFT_SCOPE = 'https://outlook.office.com/IMAP.AccessAsUser.All offline_access';

export function declareImapFlags(command: Command): Command {
  command
    .optionsGroup('IMAP:')
    .option('--user <name>', "default: the URL's, or IMAP_USER")
    .option('--password-file <file>', "default: the URL's password, or IMAP_PASSWORD")
    .addOption(
      new Option('--access-token-file <file>', 'for OAuth 2 (default: IMAP_ACCESS_TOKEN)').conflicts('passwordFile'),
    );
  return declareOAuthFlags(command, 'IMAP')
    .option('--allow-insecure-auth', 'with imap://, log in even if the server has no STARTTLS')
    .option('--ca <file>', 'trust this certificate or authority, and no other')
    .option('--servername <name>', 'the name to expect in the certificate')
    .option('--timeout <time>', 'the longest wait for the server (default: 60s)', parseDuration);
}

export async function openMailbox(
  url: string,
  flags: ImapFlags,
): Promise<AsyncIterable<{ source: string; bytes: Buffer }>> {
  const account = await readAccount(url, flags);
  const peer = await loadPeer(() => import('imapflow'), 'Reading a mailbox over IMAP', 'npm install imapflow');
  return messagesOf(new peer.ImapFlow(account.options), account, flags.since);
}

async function* messagesOf(
  client: ImapFlow,
  account: Account,
  since: Date | undefined,
): AsyncGenerator<{ source: string; bytes: Buffer }> {
  // The command that is waiting fails too, but this event has the cause.
  let firstError: unknown;
  client.on('error', (error) => (firstError ??= error));
  try {
    await client.connect();
    await client.mailboxOpen(account.folder, { readOnly: true });
    // The server compares whole days in its own time zone, so it is asked for a day more.
    const uids = await client.search(since ? { since: new Date(+since - DAY_MS) } : { all: true }, { uid: true });
    if (!Array.isArray(uids)) throw new Error('the server did not list the messages');
    for (let at = 0; at < uids.length; at += MESSAGES_PER_FETCH) {
      const range = uids.slice(at, at + MESSAGES_PER_FETCH).join(',');
      const query = { source: { maxLength: MAX_MESSAGE_BYTES } };
      for await (const { uid, source } of client.fetch(range, query, { uid: true })) {
        if (source) yield { source: `${account.name};UID=${uid}`, bytes: source };
      }
    }
    await client.logout().catch(() => {});
  } catch (error) {
    throw explain(firstError ?? error, account);
  } finally {
    client.close();
  }
}

async function readAccount(text: string, flags: ImapFlags): Promise<Account> {
  const { url, user, password, folder } = parseUrl(text);
  const secure = url.protocol === 'imaps:';
  const { servername, timeout = DEFAULT_TIMEOUT_MS } = flags;
  const ca = flags.ca === undefined ? undefined : await readCertificates(flags.ca, '--ca');
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const options: ImapFlowOptions = {
    host,
    port: Number(url.port || (secure ? 993 : 143)),
    secure,
    doSTARTTLS: secure || flags.allowInsecureAuth ? undefined : true,
    servername,
    tls: { ca },
    auth: await readLogin(flags, host, user, password),
    connectionTimeout: timeout,
    greetingTimeout: timeout,
    socketTimeout: timeout,
    disableAutoIdle: true,
    logger: false,
  };
  return { name: `${url.protocol}//${url.host}/${folder}`, folder, options };
}

function parseUrl(text: string): { url: URL; user: string; password: string; folder: string } {
  try {
    const url = new URL(text);
    const [user = '', password = '', path = ''] = [url.username, url.password, url.pathname].map(decodeURIComponent);
    // An @ after the host shows a password with a slash in it, which must not be taken for a folder and printed.
    const isWhole = url.hostname !== '' && !url.search && !url.hash && !url.pathname.includes('@');
    if (isWhole) return { url, user, password, folder: path.replace(/^\/|\/$/g, '') || 'INBOX' };
  } catch {
    // The advice is the same.
  }
  throw usageError(
    'The URL must look like imaps://user@imap.example.com/INBOX. Percent-encode other signs, and give the password as IMAP_PASSWORD.',
  );
}

async function readLogin(flags: ImapFlags, host: string, userInUrl: string, passwordInUrl: string): Promise<Login> {
  const { passwordFile, accessTokenFile } = flags;
  const user = flags.user ?? (userInUrl || fromEnvironment('IMAP_USER'));
  if (!user) throw usageError('The mailbox needs a user. Put it in the URL, or give --user or IMAP_USER.');
  if (passwordFile !== undefined) return { user, pass: await readSecretFile(passwordFile, '--password-file') };
  if (accessTokenFile !== undefined)
    return { user, accessToken: await readSecretFile(accessTokenFile, '--access-token-file') };
  if (passwordInUrl && flags.oauthFile === undefined) return { user, pass: passwordInUrl };
  const oauth = await readOAuthFlags(flags, 'IMAP');
  if (oauth) return { user, accessToken: await fetchToken(oauth, host, user, flags.timeout ?? DEFAULT_TIMEOUT_MS) };
  const [pass, accessToken] = [fromEnvironment('IMAP_PASSWORD'), fromEnvironment('IMAP_ACCESS_TOKEN')];
  if (pass && accessToken) throw usageError('IMAP_PASSWORD and IMAP_ACCESS_TOKEN are both set. Unset one.');
  if (pass ?? accessToken) return { user, pass, accessToken };
  throw usageError(
    'The mailbox needs a password. Set IMAP_PASSWORD or IMAP_ACCESS_TOKEN, or give --password-file or --oauth-file.',
  );
}

async function fetchToken(oauth: OAuth, host: string, user: string, timeoutMs: number): Promise<string> {
  const issuer = issuerOfHost(host);
  const scope = issuer === 'microsoft' && 'refreshToken' in oauth ? MICROSOFT_SCOPE : undefined;
  const settings = checkOAuth({ scope, ...oauth }, user, issuer);
  const { TokenSource } = await import('../../../oauth/token-source.js');
  return new TokenSource(settings, { timeoutMs }).get();
}

function checkOAuth(oauth: OAuth, user: string, issuer: Issuer | undefined): OAuthSettings {
  try {
    return readInput('INVALID_OPTIONS', 'options', { oauth }, { known: ['oauth'] }, (input) =>
      readOAuth(input, user, issuer),
    )!;
  } catch (error) {
    if (!(error instanceof MailError)) throw error;
    throw usageError(`${inTermsOfFlags(error, { field: asInCode })}\nSee --oauth-file or the IMAP_OAUTH variables.`);
  }
}

/** The error is not kept as a cause, because imapflow attaches the command that failed, which may be the login. */
function explain(error: unknown, { name, folder, options }: Account): MailError {
  const facts: Record<string, unknown> = isRecord(error) ? error : {};
  const code = systemCodeOf(error) ?? '';
  const secret = options.auth?.pass ?? options.auth?.accessToken ?? '';
  const words = typeof facts.responseText === 'string' ? facts.responseText : messageOf(error);
  const said = words.replaceAll(secret, '***').trim().replace(/\.$/, '').slice(0, 300);
  const start = `Cannot read ${name}:`;
  if (facts.authenticationFailed && !/^(?:NoConnection|EConnectionClosed)$/.test(code)) {
    const credential = options.auth?.accessToken ? 'that the token is fresh and good for IMAP' : 'the password';
    return new MailError('AUTH_FAILED', `${start} the login was refused (${said}). Check the user and ${credential}.`, {
      retryable: facts.serverResponseCode === 'UNAVAILABLE',
    });
  }
  if (facts.mailboxMissing || facts.serverResponseCode === 'NONEXISTENT')
    return new MailError('INVALID_INPUT', `${start} there is no folder ${quote(folder)}. Check the end of the URL.`);
  if (/SELF_SIGNED|UNABLE_TO_(?:VERIFY|GET_ISSUER)|CERT_/.test(code)) {
    const fix = 'If it is your own server, give --ca or --servername.';
    return new MailError('TLS_FAILED', `${start} its certificate is not trusted (${said}). ${fix}`);
  }
  if (facts.tlsFailed || code.startsWith('ERR_SSL')) {
    const fix = 'Use imaps:// for a port that starts with TLS, such as 993, and imap:// for STARTTLS.';
    return new MailError('TLS_FAILED', `${start} TLS failed (${code || said}). ${fix}`);
  }
  if (/TIME(?:D_?)?OUT/.test(code))
    return new MailError('TIMEOUT', `${start} the server did not answer in time. Raise --timeout.`, {
      retryable: true,
    });
  if (/^E(?:CONNREFUSED|NOTFOUND|AI_AGAIN|HOSTUNREACH|NETUNREACH)$/.test(code)) {
    const message = `${start} there is no connection (${code}). Check the host and the port.`;
    return new MailError('CONNECTION_FAILED', message, { retryable: code !== 'ENOTFOUND' });
  }
  return new MailError('CONNECTION_LOST', `${start} ${said}. Run the command again.`, { retryable: true });
}
