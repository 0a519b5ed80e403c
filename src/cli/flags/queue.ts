import { type Command, Option } from 'commander';
import { usageError } from '../command.js';
import { fromEnvironment, readSecretFile } from '../secrets.js';

export interface QueueFlags {
  redis?: string;
  redisFile?: string;
  queueName?: string;
}

export function declareQueueFlags(command: Command): Command {
  return command
    .addOption(
      new Option('--redis <url>', 'redis://host:6379 or rediss://… (default: REDIS_URL)').conflicts('redisFile'),
    )
    .option('--redis-file <file>', 'a file that holds the URL')
    .option('--queue-name <name>', 'keeps queues apart in one Redis (default: mail)');
}

export async function readRedisUrl({ redis, redisFile }: QueueFlags): Promise<string> {
  const url =
    redisFile === undefined ? (redis ?? fromEnvironment('REDIS_URL')) : await readSecretFile(redisFile, '--redis-file');
  if (url !== undefined) return url;
  throw usageError('No Redis is named. Set REDIS_URL to something like redis://localhost:6379, or give --redis.');
}
