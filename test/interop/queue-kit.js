import { onTestFinished } from 'vitest';
import { setUpOn } from '../queue/queue-kit.js';
import { startRedis } from './servers/redis.js';

export { EMAIL, newsletter, readers } from '../queue/queue-kit.js';

/** `setUpOn` a new Redis. */
export async function setUp({ redis: settings, ...options } = {}) {
  const redis = await startRedis(settings);
  onTestFinished(() => redis.stop());
  const store = {
    url: redis.url,
    countJobs: async () => (await redis.call('KEYS', 'postwire:mail:j*')).length,
    countJobsInHand: () => redis.call('LLEN', 'postwire:mail:active'),
    hasContent: async (key) => (await redis.call('HGET', `postwire:mail:email:${key}`, 'content')) !== null,
    storedText: () => redis.appendOnlyFile(),
    freeze: (child) => child.kill('SIGSTOP'),
  };
  return { redis, ...(await setUpOn(store, options)) };
}
