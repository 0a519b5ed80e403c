import type { CommandSpec, CommonFlags } from './command-spec.js';
import { declareQueueFlags, type QueueFlags } from './queue.js';
import { declarePaceFlags, declareServerFlags, type ServerFlags } from './server.js';
import { collect, parseCount, parseDuration } from './values.js';

export interface WorkerFlags extends CommonFlags, ServerFlags, QueueFlags {
  unsubscribeSecretFile?: string;
  suppress?: string[];
  retryDelay?: number;
}

export const worker: CommandSpec<WorkerFlags> = {
  name: 'worker',
  summary: 'Send from the queue in Redis, until stopped',
  examples: `export REDIS_URL=redis://localhost:6379
postwire worker --connections 4 --rate 10/s`,
  declare(command) {
    declareQueueFlags(command.optionsGroup('Queue:'))
      .option('--unsubscribe-secret-file <file>', 'signs {{ token }} (default: UNSUBSCRIBE_SECRET)')
      .option('--suppress <file>', 'addresses that get no newsletter; read again when it changes; repeatable', collect)
      .option('--attempts <count>', 'tries after temporary failures, in all (default: 10)', parseCount)
      .option('--retry-delay <time>', 'before the second try; it then doubles (default: 1m)', parseDuration);
    declareServerFlags(declarePaceFlags(command));
  },
  load: () => import('../commands/worker.js'),
};
