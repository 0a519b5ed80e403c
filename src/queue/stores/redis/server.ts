// Connects to Redis, checks that it can keep the queue's record, and explains its failures.
import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type * as BullMq from 'bullmq';
import type { Redis, RedisOptions as ClientOptions } from 'ioredis';
import { MailError, messageOf, systemCodeOf } from '../../../errors/mail-error.js';
import { loadPeer } from '../../../validation/optional-peer.js';
import { STORE_WARNING } from '../../store.js';
import { readRedisOptions, type RedisOptions } from './options.js';

const INSTALL = 'npm install bullmq ioredis';
const MAX_RECONNECT_MS = 1000;
const LOADING_POLL_MS = 100;

// These are Redis's own error codes. An error from inside a script has its code in the middle of the text.
const CLUSTER_ERROR = /\b(?:CROSSSLOT|CLUSTERDOWN|(?:MOVED|ASK) \d+)\b|not allowed in cluster mode/;
const COMMAND_DISABLED = /^NOPERM|^ERR.*(?:unknown|unsupported|disabled|not allowed|not supported)/i;
const FIXES: readonly (readonly [RegExp, string])[] = [
  [/\bOOM\b/, 'Redis is full: raise its maxmemory, or free some memory. Keep maxmemory-policy at noeviction.'],
  [/\bMISCONF\b/, 'Redis cannot write to its disk: free some space there, and check the permissions of its dir.'],
];

export function loadBullMq(): Promise<typeof BullMq> {
  return loadPeer(() => import('bullmq'), 'postwire/queue', INSTALL);
}

/** One Redis: how to reach it, and how to speak of its failures without its password. */
export class RedisServer {
  readonly #options: RedisOptions;
  readonly #timeoutMs: number;
  /** The fields of INFO at the last connection. There are none if this Redis will not tell. */
  #info = new Map<string, string>();

  constructor(redis: unknown, timeoutMs: number) {
    this.#options = readRedisOptions(redis);
    this.#timeoutMs = timeoutMs;
  }

  /** A connection that ends at its first failure, so that no command runs long after its caller was told it failed. */
  connectOnce(): Promise<Redis> {
    const options = { retryStrategy: () => null, enableOfflineQueue: false, commandTimeout: this.#timeoutMs };
    return this.#connect(options, () => {});
  }

  /** A connection that comes back by itself, and then repeats every command that had no reply. */
  connectForGood(silenceMs: number, onError: (error: MailError) => void): Promise<Redis> {
    const options: ClientOptions = {
      retryStrategy: (tries) => Math.min(50 * tries, MAX_RECONNECT_MS),
      maxRetriesPerRequest: null,
      socketTimeout: silenceMs,
      // After a failover, the same name leads to the new primary.
      reconnectOnError: (error) => error.message.includes('READONLY') && 2,
    };
    return this.#connect(options, onError);
  }

  /** After a connection: a warning for each setting with which Redis says that it may forget who was sent to. */
  warnings(): MailError[] {
    const policy = this.#info.get('maxmemory_policy') ?? 'noeviction';
    const messages = [
      this.#info.get('aof_enabled') === '0' &&
        `The append-only file is off in ${this.#where}. After a crash it forgets recent work, so mail can be lost or sent twice. Set "appendonly yes" and "appendfsync always" in its configuration.`,
      policy !== 'noeviction' &&
        `The maxmemory-policy of ${this.#where} is ${policy}. When it is full it drops records, so mail can be lost or sent twice. Set "maxmemory-policy noeviction" in its configuration.`,
    ];
    const details = { diagnosis: { reason: STORE_WARNING } };
    return messages.flatMap((message) => (message ? new MailError('INVALID_OPTIONS', message, details) : []));
  }

  /** The error has no `cause`, because the client's errors hold the arguments of AUTH. */
  explain(error: unknown, advice = ''): MailError {
    if (error instanceof MailError) return error;
    const { password } = this.#options;
    const said = messageOf(firstErrorOf(error)) || (systemCodeOf(error) ?? 'no reason given');
    if (CLUSTER_ERROR.test(said)) return this.#unsupported('Cluster');
    const reason = (password ? said.replaceAll(password, '***') : said).replace(/\.?(?:, with args .*)?\s*$/s, '');
    const where = this.#where;
    if (/^(?:NOAUTH|WRONGPASS|NOPERM|ERR AUTH|ERR invalid password)/.test(said)) {
      return new MailError('AUTH_FAILED', `${where} refused us: ${reason}. Check its username and password.`);
    }
    const code = /time(?:d )?out/i.test(said) ? 'TIMEOUT' : 'CONNECTION_FAILED';
    const fix = FIXES.find(([pattern]) => pattern.test(said))?.[1];
    const sentences = [`Cannot use ${where}: ${reason}.`, fix, advice];
    return new MailError(code, sentences.filter(Boolean).join(' '), { retryable: true });
  }

  get #where(): string {
    const { host, port } = this.#options;
    return `Redis at ${isIP(host) === 6 ? `[${host}]` : host}:${port}`;
  }

  #unsupported(kind: 'Cluster' | 'Sentinel'): MailError {
    const message = `${this.#where} is part of Redis ${kind}, which is not supported. Give the address of a single Redis primary, with cluster mode off.`;
    return new MailError('UNSUPPORTED', message);
  }

  /** Waits until Redis has loaded its data, and reads its settings. Hosts disable CONFIG far more often than INFO. */
  async #inspect(client: Redis): Promise<void> {
    let info = await readInfo(client);
    while (info.get('loading') === '1' && client.status === 'ready') {
      await sleep(LOADING_POLL_MS);
      info = await readInfo(client);
    }
    if (info.get('cluster_enabled') === '1') throw this.#unsupported('Cluster');
    if (info.get('redis_mode') === 'sentinel') throw this.#unsupported('Sentinel');
    // A cluster that does not say what it is still refuses one command on the keys of two slots.
    if (!info.has('cluster_enabled')) await client.exists('postwire:a', 'postwire:b').catch(ignoreIfDisabled);
    this.#info = info;
    // ioredis sends INFO when it reconnects, and BullMQ when it starts. Both read these options from the client.
    Object.assign(client.options, info.size > 0 ? { enableReadyCheck: true } : { skipVersionCheck: true });
  }

  async #connect(options: ClientOptions, onError: (error: MailError) => void): Promise<Redis> {
    const { Redis } = await loadPeer(() => import('ioredis'), 'postwire/queue', INSTALL);
    const { host, tls } = this.#options;
    const client = new Redis({
      ...this.#options,
      tls: tls && { servername: isIP(host) ? undefined : host, ...tls },
      connectTimeout: this.#timeoutMs,
      disconnectTimeout: 100,
      lazyConnect: true,
      // The client's own check fails where INFO is disabled, so #inspect takes its place.
      enableReadyCheck: false,
      ...options,
    } as ClientOptions & { replyMapping?: undefined });
    let timer: NodeJS.Timeout | undefined;
    try {
      await new Promise((resolve, reject) => {
        timer = setTimeout(reject, this.#timeoutMs, new Error(`timed out after ${this.#timeoutMs} ms`));
        // The event has the reason, and the promise only "Connection is closed".
        client
          .on('error', reject)
          .connect()
          .then(() => this.#inspect(client))
          .then(resolve, reject);
      });
    } catch (error) {
      client.disconnect();
      throw this.explain(error, 'Check that it is running, and its address.');
    } finally {
      clearTimeout(timer);
    }
    return client.on('error', (error) => onError(this.explain(error, 'Nothing is sent until it is back.')));
  }
}

async function readInfo(client: Redis): Promise<Map<string, string>> {
  const text = (await client.info().catch(ignoreIfDisabled)) ?? '';
  return new Map(Array.from(text.matchAll(/^(\w+):(.*)$/gm), ([, name, value]) => [name!, value!]));
}

function ignoreIfDisabled(error: unknown): undefined {
  if (!COMMAND_DISABLED.test(messageOf(error))) throw error;
}

/** A transaction that Redis discards says only EXECABORT. The client keeps the reason in `previousErrors`. */
function firstErrorOf(error: unknown): unknown {
  const hasEarlier = error instanceof Error && 'previousErrors' in error && Array.isArray(error.previousErrors);
  return (hasEarlier ? (error.previousErrors as unknown[])[0] : undefined) ?? error;
}
