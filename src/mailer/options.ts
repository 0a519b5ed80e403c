import { type Address, type AddressInput, toAddress } from '../address/address.js';
import { type DkimKey, readDkimKeys, type SigningKey } from '../dkim/keys.js';
import { MailError } from '../errors/mail-error.js';
import { phrase, term, type Wording } from '../errors/wording.js';
import type { RateLimit, RelaySettings } from '../relay/request.js';
import { CONNECTION_SHAPE, type ConnectionOptions, readConnectionSettings } from '../smtp/options.js';
import { type Input, isRecord, readInput, withoutUndefined } from '../validation/input.js';
import { type Preset, readPreset } from './providers.js';

/** An unknown option throws, and `undefined` means not given. */
export interface MailerOptions extends Omit<ConnectionOptions, 'host'> {
  /** Required, unless a `provider` is named. */
  host?: string;
  /** Sets the host and the limits of `gmail`, `microsoft365`, `ses`, `sendgrid`, `mailgun` or `postmark`. */
  provider?: string;
  /** `ses` takes a region such as `eu-west-1`, and `mailgun` takes `us` or `eu`. */
  region?: string;
  /** The sender of every email that names none. */
  from?: AddressInput;
  /** Default: NOOP every 30 s and QUIT after 5 min without a message. `false` opens a connection for each message. */
  keepAlive?: boolean | { noopMs?: number; idleMs?: number };
  /** Default: one connection, for any number of messages. */
  pool?: { maxConnections?: number; maxMessages?: number };
  /** Holds in every window of `perMs`, over the whole pool, retries included. With an array, all the limits hold. */
  rateLimit?: RateLimit | readonly RateLimit[];
  /** Only what was certainly not delivered is retried. Default: 3 attempts in all, after 1 s and then twice as long, up to 30 s. */
  retry?: { attempts?: number; delayMs?: number; maxDelayMs?: number };
  /** Sends to the recipients whom the server accepts. Default: all or none. */
  allowPartial?: boolean;
  dkim?: DkimKey | readonly DkimKey[];
  /** What the server takes in one message, where it does not say so itself. `Infinity` lifts a provider's. */
  limits?: { maxRecipients?: number; maxMessageBytes?: number };
}

type RetrySettings = Required<NonNullable<MailerOptions['retry']>>;

/** Checked options with their defaults. They hold secrets, so they live only in private fields. */
export interface MailerSettings extends RelaySettings {
  from: Address | undefined;
  allowPartial: boolean;
  /** How long attachments may take to be read. */
  readTimeoutMs: number;
  dkim: readonly SigningKey[];
}

const MAX_CONNECTIONS = 1000;
const SHAPE = {
  known: [
    ...CONNECTION_SHAPE.known,
    ...'provider region from keepAlive pool rateLimit retry allowPartial dkim limits'.split(' '),
  ],
  foreign: {
    ...CONNECTION_SHAPE.foreign,
    service: 'use "provider"',
    url: 'pass it as the first argument: new Mailer(url, options)',
    maxConnections: 'use pool: { maxConnections }',
    maxMessages: 'use pool: { maxMessages }',
    rateDelta: 'use rateLimit: { messages, perMs }',
    maxRequeues: 'use retry: { attempts }',
  },
};

const DEFAULT_RETRY: RetrySettings = { attempts: 3, delayMs: 1000, maxDelayMs: 30_000 };

/** Reads the arguments of `new Mailer`. Options win over the URL. */
export function readMailerSettings(urlOrOptions: unknown, further?: unknown): MailerSettings {
  return readInput('INVALID_OPTIONS', 'options', mergeArguments(urlOrOptions, further), SHAPE, (input) => {
    const preset = readPreset(input);
    const pool = input.object('pool', { known: ['maxConnections', 'maxMessages'] });
    const maxMessages = pool?.cap('maxMessages') ?? preset.maxMessages ?? Infinity;
    const limits = input.object('limits', { known: ['maxRecipients', 'maxMessageBytes'] });
    const keepAlive =
      typeof input.raw('keepAlive') === 'boolean'
        ? undefined
        : input.object('keepAlive', { known: ['noopMs', 'idleMs'] });
    const connection = readConnectionSettings(input, preset);
    return {
      connection,
      readTimeoutMs: connection.commandMs,
      from: input.parse('from', toAddress),
      noopMs: keepAlive?.duration('noopMs') ?? 30_000,
      idleMs: keepAlive?.duration('idleMs') ?? 300_000,
      maxConnections: pool?.integer('maxConnections', 1, MAX_CONNECTIONS) ?? preset.maxConnections ?? 1,
      maxMessages: input.raw('keepAlive') === false ? 1 : maxMessages,
      rateLimits: readRateLimits(input, preset),
      retry: readRetry(input),
      allowPartial: input.boolean('allowPartial') ?? false,
      dkim: readDkimKeys(input, preset.dkimSkipHeaders),
      maxRecipients: limits?.cap('maxRecipients') ?? preset.maxRecipients ?? Infinity,
      maxMessageBytes: limits?.cap('maxMessageBytes') ?? preset.maxMessageBytes ?? Infinity,
    };
  });
}

function mergeArguments(first: unknown, further: unknown): unknown {
  if (typeof first === 'string' || first instanceof URL) {
    const fromUrl = optionsFromUrl(String(first));
    return further === undefined ? fromUrl : isRecord(further) ? { ...fromUrl, ...withoutUndefined(further) } : further;
  }
  if (!isRecord(first)) {
    const hint = first === undefined ? ' If it comes from an environment variable, that is not set.' : '';
    throw new MailError('INVALID_OPTIONS', `new Mailer() takes an object of options or an SMTP URL.${hint}`);
  }
  if (further !== undefined)
    throw new MailError('INVALID_OPTIONS', 'new Mailer() takes a second argument only after a URL.');
  return first;
}

function readRateLimits(options: Input, preset: Preset): RateLimit[] {
  if (!options.has('rateLimit')) return preset.rateLimit ? [preset.rateLimit] : [];
  return options.list('rateLimit', (item, name) => {
    const input = options.nested(name, item, { known: ['messages', 'perMs'] });
    if (!input) return undefined;
    input.require('messages', 'perMs');
    const [messages = Infinity, perMs = 1] = [input.cap('messages'), input.duration('perMs')];
    return messages === Infinity ? undefined : { messages, perMs };
  });
}

export function readRetry(options: Input, defaults = DEFAULT_RETRY): RetrySettings {
  const input = options.object('retry', { known: ['attempts', 'delayMs', 'maxDelayMs'] });
  const delayMs = input?.duration('delayMs', 0) ?? defaults.delayMs;
  return {
    attempts: input?.integer('attempts', 1) ?? defaults.attempts,
    delayMs,
    maxDelayMs: input?.duration('maxDelayMs', 0) ?? Math.max(defaults.maxDelayMs, delayMs),
  };
}

const ENCODE_IT = phrase`If the user or password holds one of / ? # % [ ], ${term('url.password', 'pass it through encodeURIComponent')}.`;

/** The options that an SMTP URL stands for. No part of it goes into an error, since any may be a piece of the password. */
export function optionsFromUrl(given: string): Record<string, unknown> {
  const text = given.trim();
  if (/^["']/.test(text)) throw invalidUrl('is in quotes, which some readers of .env files keep. Take them off.');
  if (!/^smtps?:\/\//i.test(text)) throw invalidUrl('must start with smtp:// or smtps://.');
  // The parser would drop these without a word.
  if (/[\t\r\n]/.test(text)) throw invalidUrl('holds a tab or a line break.');
  if (!URL.canParse(text)) throw invalidUrl(phrase`must look like smtp://user:password@host:587. ${ENCODE_IT}`);
  const url = new URL(text);
  // Judged on the text, since the parser reduces a path such as /a@b/.. to nothing.
  if (/#|\/[^?]/.test(text.slice(text.indexOf('//') + 2)))
    throw invalidUrl(phrase`has a path or a fragment, so its host is unclear. ${ENCODE_IT}`);
  const names = [...url.searchParams.keys()];
  if (names.length > 1 || names.some((name) => name !== 'security')) {
    throw invalidUrl(
      phrase`takes no parameter but one "security"; other options are ${term('url.options', 'the second argument')}. ${ENCODE_IT}`,
    );
  }
  const security = url.searchParams.get('security') ?? undefined;
  const isImplicitTls = url.protocol === 'smtps:';
  if (isImplicitTls && (security ?? 'tls') !== 'tls')
    throw invalidUrl('starts with smtps://, which means TLS. Use smtp:// with ?security=.');
  const [user, password] = [decode(url.username), decode(url.password)];
  return {
    host: decode(url.hostname),
    port: url.port || undefined,
    security: isImplicitTls ? 'tls' : security,
    auth: (user ?? password) === undefined ? undefined : { user, password },
  };
}

function decode(part: string): string | undefined {
  try {
    return decodeURIComponent(part) || undefined;
  } catch {
    throw invalidUrl(phrase`has a % that starts no escape. ${ENCODE_IT}`);
  }
}

function invalidUrl(message: Wording): MailError {
  return new MailError('INVALID_OPTIONS', phrase`The SMTP URL ${message}`, {
    issues: [{ field: 'url', message: String(message) }],
  });
}
