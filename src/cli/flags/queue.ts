import { type Command, Option } from 'commander';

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
