import { onTestFinished } from 'vitest';
import { Mailer } from '../../src/index.js';
import { startStrictServer } from './strict-server.js';

/**
 * Strict servers named a, b and so on, a Mailer for all of them, and its `server` events as `a down` or `a up`. Each
 * item of `setUps` has the options of a strict server, and as `own` what the Mailer is told about that server.
 */
export async function startServers(setUps, mailerOptions = {}) {
  const strict = await Promise.all(setUps.map((setUp) => startStrictServer(setUp)));
  const servers = strict.map(({ options }, at) => ({ ...options, name: 'abc'[at], ...setUps[at].own }));
  const mailer = new Mailer({ servers, from: 'shop@example.com', retry: { delayMs: 1 }, ...mailerOptions });
  onTestFinished(() => mailer.disconnect({ signal: AbortSignal.abort() }));
  const changes = [];
  mailer.on('server', ({ server, healthy }) => changes.push(`${server} ${healthy ? 'up' : 'down'}`));
  const [a, b, c] = strict;
  return { a, b, c, all: strict, servers, mailer, changes };
}
