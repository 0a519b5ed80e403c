// The flags that say where the queue is.
import { type Command, Option } from 'commander';
import { isSqliteUrl } from '../../queue/stores/sqlite/path.js';
import { usageError } from '../command.js';
import { fromEnvironment, readSecretFile } from '../secrets.js';
import { note } from '../terminal.js';

export interface QueueFlags {
  queueUrl?: string;
  redis?: string;
  redisFile?: string;
  queueName?: string;
}

export function declareQueueFlags(command: Command): Command {
  const queueUrl = new Option(
    '--queue-url <url>',
    'sqlite:outbox.db or redis://… (default: REDIS_URL, or else QUEUE_URL)',
  );
  return command
    .addOption(queueUrl.conflicts(['redis', 'redisFile']))
    .addOption(new Option('--redis <url>', 'redis://host:6379 or rediss://…').conflicts('redisFile'))
    .option('--redis-file <file>', 'a file that holds the URL')
    .option('--queue-name <name>', 'keeps queues apart in one file or one Redis (default: mail)');
}

/** For a command that uses the queue only with `--queue`. */
export function hasQueueFlags({ queueUrl, redis, redisFile, queueName }: QueueFlags): boolean {
  return (queueUrl ?? redis ?? redisFile ?? queueName) !== undefined;
}

/** A flag wins over a variable. REDIS_URL wins over QUEUE_URL, because other tools use that name too. */
export async function readQueueUrl({ queueUrl, redis, redisFile }: QueueFlags): Promise<string> {
  const flag = redisFile === undefined ? (queueUrl ?? redis) : await readSecretFile(redisFile, '--redis-file');
  if (flag !== undefined) return flag;
  const [ofRedis, ofQueue] = [fromEnvironment('REDIS_URL'), fromEnvironment('QUEUE_URL')];
  if (ofRedis !== undefined) {
    const warning = 'Warning: REDIS_URL wins over QUEUE_URL. To use the file, give --queue-url or unset REDIS_URL.';
    if (isSqliteUrl(ofQueue)) note(warning, 'yellow');
    return ofRedis;
  }
  if (ofQueue !== undefined && /^\s*(?:sqlite|rediss?):/i.test(ofQueue)) return ofQueue;
  const problem = ofQueue === undefined ? 'No queue is named.' : 'QUEUE_URL is neither a sqlite: nor a redis:// URL.';
  throw usageError(
    `${problem} Give --queue-url, or set QUEUE_URL to sqlite:outbox.db or REDIS_URL to redis://localhost:6379.`,
  );
}
