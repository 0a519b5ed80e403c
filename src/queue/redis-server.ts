import { isIP } from 'node:net';
import type * as BullMq from 'bullmq';
import type { Redis, RedisOptions as ClientOptions } from 'ioredis';
import { loadPeer } from '../checking/optional-peer.js';
import { MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';
import { type RedisOptions, readRedisOptions } from './redis-options.js';

const INSTALL = 'npm install bullmq ioredis';
const MAX_RECONNECT_MS = 1000;

export function loadBullMq(): Promise<typeof BullMq> {
  return loadPeer(() => import('bullmq'), 'postwire/queue', INSTALL);
}

/** One Redis: how to reach it, and how to speak of its failures without its password. */
export class RedisServer {
  readonly #options: RedisOptions;
  readonly #timeoutMs: number;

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

  /** Without a `cause`, because the client's errors hold the arguments of AUTH. */
  explain(error: unknown, advice = ''): MailError {
    if (error instanceof MailError) return error;
    const { host, port, password } = this.#options;
    const said = messageOf(error) || (systemCodeOf(error) ?? 'no reason given');
    const reason = (password ? said.replaceAll(password, '***') : said).replace(/\.?(?:, with args .*)?\s*$/s, '');
    const where = `Redis at ${isIP(host) === 6 ? `[${host}]` : host}:${port}`;
    if (/^(?:NOAUTH|WRONGPASS|NOPERM|ERR AUTH|ERR invalid password)/.test(said)) {
      return new MailError('AUTH_FAILED', `${where} refused us: ${reason}. Check its username and password.`);
    }
    const code = /time(?:d )?out/i.test(said) ? 'TIMEOUT' : 'CONNECTION_FAILED';
    return new MailError(code, `Cannot use ${where}: ${reason}. ${advice}`.trim(), { retryable: true });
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
      ...options,
    } as ClientOptions & { replyMapping?: undefined });
    let timer: NodeJS.Timeout | undefined;
    try {
      await new Promise((resolve, reject) => {
        timer = setTimeout(reject, this.#timeoutMs, new Error(`timed out after ${this.#timeoutMs} ms`));
        // The event has the reason, and the promise only "Connection is closed".
        client.on('error', reject).connect().then(resolve, reject);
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
