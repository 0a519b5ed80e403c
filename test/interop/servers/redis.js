// A private redis-server on loopback, with its append-only file on.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { Redis } from 'ioredis';
import { freePorts, until } from './private-server.js';

/** `settings` are those of redis.conf. One that takes several words is an array. */
export async function startRedis({ password, ...settings } = {}) {
  const dir = mkdtempSync(path.join(tmpdir(), 'postwire-redis-'));
  const [port] = await freePorts(1);
  const all = { bind: '127.0.0.1', port, dir, save: '', appendonly: 'yes', appendfsync: 'always', ...settings };
  if (password) all.requirepass = password;
  const flags = Object.entries(all).flatMap(([name, value]) => [`--${name}`, ...[value].flat().map(String)]);
  let child;
  const killOnExit = () => child?.kill('SIGKILL');
  process.once('exit', killOnExit);

  const redis = {
    port,
    url: `redis://${password ? `:${encodeURIComponent(password)}@` : ''}127.0.0.1:${port}`,
    /** Runs one command on a connection of its own. */
    call: (...command) => redis.callWith(password, ...command),
    async callWith(password, ...command) {
      // The ready check sends INFO, which some tests disable.
      const options = { retryStrategy: () => null, disconnectTimeout: 0, enableReadyCheck: false };
      const client = new Redis({ host: '127.0.0.1', port, password, ...options });
      return client
        .on('error', () => {})
        .call(...command)
        .finally(() => client.disconnect());
    },
    async start() {
      child = spawn('redis-server', flags, { stdio: 'ignore' });
      await once(child, 'spawn').catch((cause) => {
        throw new Error('Cannot run redis-server. On Debian: apt-get install redis-server', { cause });
      });
      await until('Redis to answer', () => redis.call('PING').catch(() => false));
    },
    /** All that Redis was ever told to keep. */
    appendOnlyFile() {
      const folder = path.join(dir, 'appendonlydir');
      return readdirSync(folder)
        .map((file) => readFileSync(path.join(folder, file), 'latin1'))
        .join('');
    },
    signal: (name) => child.kill(name),
    /** As a crash would. `start` brings it back with its data. */
    async kill() {
      if (child.kill('SIGKILL')) await once(child, 'exit');
    },
    async stop() {
      process.off('exit', killOnExit);
      await redis.kill();
      rmSync(dir, { recursive: true, force: true, maxRetries: 10 });
    },
  };
  await redis.start();
  return redis;
}
