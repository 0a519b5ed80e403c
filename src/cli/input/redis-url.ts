import type { QueueFlags } from '../flags/queue.js';
import { usageError } from '../output/exit-codes.js';
import { fromEnvironment, readSecretFile } from './secrets.js';

export async function readRedisUrl({ redis, redisFile }: QueueFlags): Promise<string> {
  const url =
    redisFile === undefined ? (redis ?? fromEnvironment('REDIS_URL')) : await readSecretFile(redisFile, '--redis-file');
  if (url !== undefined) return url;
  throw usageError('No Redis is named. Set REDIS_URL to something like redis://localhost:6379, or give --redis.');
}
