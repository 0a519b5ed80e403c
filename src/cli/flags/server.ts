import { type Command, Option } from 'commander';
import type { MailerOptions } from '../../mailer/options.js';
import { parseCount, parseDuration, parseRate } from './values.js';

export interface DkimFlags {
  dkimKey?: string;
  dkimDomain?: string;
  dkimSelector?: string;
}

export interface ServerFlags extends DkimFlags {
  url?: string;
  urlFile?: string;
  host?: string;
  port?: string;
  security?: MailerOptions['security'];
  provider?: string;
  region?: string;
  user?: string;
  passwordFile?: string;
  accessTokenFile?: string;
  authMethod?: string;
  allowInsecureAuth?: boolean;
  ca?: string;
  clientCert?: string;
  clientKey?: string;
  servername?: string;
  clientName?: string;
  pipelining?: 'on' | 'off' | 'eager';
  chunking?: boolean;
  timeout?: number;
  trace?: boolean;
  attempts?: number;
  connections?: number;
  rate?: MailerOptions['rateLimit'];
}

export function declareServerFlags(command: Command): Command {
  return command
    .optionsGroup('Server:')
    .addOption(
      new Option('--url <url>', 'smtp://user@host:587 or smtps://… (default: SMTP_URL)').conflicts(['urlFile', 'host']),
    )
    .addOption(new Option('--url-file <file>', 'a file that holds the URL').conflicts('host'))
    .option('--host <name>', 'in place of a URL')
    .option('--provider <name>', 'in place of a URL: gmail, microsoft365, ses, sendgrid, mailgun or postmark')
    .option('--region <name>', 'for ses and mailgun')
    .option('--port <number>', 'default: 587, or 465 with TLS')
    .option('--security <mode>', 'starttls, tls, opportunistic or none')
    .option('--ca <file>', 'trust this certificate or authority, and no other')
    .option('--servername <name>', 'the name to expect in the certificate')
    .option('--client-cert <file>', 'a certificate to show to the server')
    .option('--client-key <file>', 'its private key')
    .option('--client-name <name>', "this machine's name in EHLO")
    .addOption(
      new Option('--pipelining <mode>', 'eager: one round trip a message (default: on)').choices([
        'on',
        'off',
        'eager',
      ]),
    )
    .option('--no-chunking', 'send with DATA, never with BDAT')
    .option('--timeout <time>', 'the longest wait for the server, such as 20s', parseDuration)
    .option('--trace', 'print the SMTP dialogue, without credentials')
    .optionsGroup('Login:')
    .option('--user <name>', "default: the URL's, or SMTP_USER")
    .option('--password-file <file>', "default: the URL's password, or SMTP_PASSWORD")
    .addOption(
      new Option('--access-token-file <file>', 'for OAuth 2 (default: SMTP_ACCESS_TOKEN)').conflicts('passwordFile'),
    )
    .option('--auth-method <name>', 'such as LOGIN (default: the best on offer)')
    .option('--allow-insecure-auth', 'log in even without encryption')
    .optionsGroup('DKIM:')
    .option('--dkim-key <file>', 'the private key (default: DKIM_PRIVATE_KEY)')
    .option('--dkim-domain <domain>', 'default: DKIM_DOMAIN')
    .option('--dkim-selector <name>', 'default: DKIM_SELECTOR');
}

export function declarePaceFlags(command: Command): Command {
  return command
    .optionsGroup('Pace:')
    .option('--connections <count>', 'how many to use at once (default: 1)', parseCount)
    .option('--rate <limit>', 'at most this many messages, such as 10/s or 500/h', parseRate);
}
