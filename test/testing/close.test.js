import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

// In a process of its own, since the failure is a crash of Node.
test.each(['tls', 'starttls'])('closing in the middle of a %s handshake does no harm', async (security) => {
  const script = `
    import { once } from 'node:events';
    import { connect } from 'node:net';
    import { TestServer } from 'postwire/testing';
    const servers = Array.from({ length: 24 }, async (_, n) => {
      const server = await TestServer.start({ security: '${security}' });
      const client = connect(server.options.port, '127.0.0.1').on('error', () => {}).resume();
      await once(client, 'connect');
      for (const line of '${security}' === 'tls' ? [] : ['EHLO a.example', 'STARTTLS', '']) {
        await once(client, 'data');
        if (line) client.write(line + '\\r\\n');
      }
      if (n % 2) client.destroy();
      for (let turn = 0; turn < n % 3; turn++) await new Promise(setImmediate);
      await server.close();
    });
    console.log((await Promise.all(servers)).length);`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script]);
  expect(stdout).toBe('24\n');
});
