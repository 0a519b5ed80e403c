import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import fc from 'fast-check';
import { SMTPServer } from 'smtp-server';
import { expect, onTestFinished, test } from 'vitest';
import { Journal } from '../../src/newsletter/journal.js';
import { scratchFile } from '../table/scratch-file.js';
import { makeNewsletter, NONE, readers, recipientsAt, startMail, stopOf } from './newsletter-kit.js';

const VERSION_1 = readFileSync(new URL('fixtures/v1.journal', import.meta.url), 'utf8').replaceAll('\r', '');
const CHILD = fileURLToPath(new URL('send-in-child.js', import.meta.url));
const open = (file) => Journal.open({ path: file, id: 'march', durable: false });

function startChild(args, command = [process.execPath]) {
  const child = spawn(command[0], [...command.slice(1), CHILD, ...args.map(String)], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => child.kill('SIGKILL'));
  const report = Promise.all([text(child.stdout), once(child, 'exit')]).then(
    ([output]) => output && JSON.parse(output),
  );
  return { child, report };
}

/** `onStored` runs between keeping a message and saying so, the worst moment to die. */
async function startCountingServer(onStored) {
  const copies = new Map();
  const server = new SMTPServer({
    authOptional: true,
    disableReverseLookup: true,
    disabledCommands: ['STARTTLS'],
    closeTimeout: 1,
    onData(stream, { envelope }, done) {
      const [{ address }] = envelope.rcptTo;
      stream.resume().on('end', () => {
        copies.set(address, (copies.get(address) ?? 0) + 1);
        onStored(copies.size);
        done();
      });
    },
  }).on('error', () => {});
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => new Promise((resolve) => server.close(resolve)));
  return { copies, port: server.server.address().port };
}

test.each([1, 4])(
  'killed at seeded points with %i connections, a run sends nobody two copies',
  async (connections) => {
    const points = fc.sample(fc.noBias(fc.integer({ min: 1, max: 300 })), { seed: connections, numRuns: 6 });
    const journal = scratchFile('journal');
    let [run, killAt] = [];
    const { copies, port } = await startCountingServer((stored) => {
      if (stored !== killAt) return;
      // An odd point strikes at once, and an even one wherever the sender has got to a moment later.
      const { child } = run;
      if (stored % 2) child.kill('SIGKILL');
      else setTimeout(() => child.kill('SIGKILL'), 1);
    });
    for (const point of points) {
      killAt = copies.size + point;
      run = startChild([port, journal, 2000, connections]);
      expect(await run.report).toBe('');
    }
    killAt = undefined;
    const { sent, alreadySent, inDoubt, error } = await startChild([port, journal, 2000, connections]).report;

    expect([error, sent.length + alreadySent.length + inDoubt.length]).toEqual([undefined, 2000]);
    expect([...copies].filter(([, count]) => count > 1)).toEqual([]);
    expect([...sent, ...alreadySent].filter((address) => !copies.has(address))).toEqual([]);
    expect(inDoubt.length).toBeGreaterThan(0);
    expect(inDoubt.length).toBeLessThanOrEqual(connections * points.length);
    expect(readdirSync(path.dirname(journal))).toEqual(['journal']);
  },
  180_000,
);

test('a journal of version 1 resumes by address, whatever the order of the rows', async () => {
  const { server, mailer } = await startMail();
  const summary = await makeNewsletter().send(mailer, readers(5).reverse(), {
    journal: scratchFile('j', VERSION_1),
    durable: true,
  });
  expect(summary).toEqual({ ...NONE, alreadySent: 1, failed: 1, inDoubt: 1, sent: 2 });
  expect(recipientsAt(server)).toEqual(['r4@example.net', 'r2@example.net']);
});

test('a journal that is torn at any byte opens, and what is added to it can be read', async () => {
  const file = scratchFile('journal');
  const [headerEnd, claimEnd, sentEnd] = [...VERSION_1.matchAll(/\n/g)].map(({ index }) => index);
  for (let length = 0; length <= sentEnd + 1; length += length < headerEnd - 2 ? 8 : 1) {
    writeFileSync(file, VERSION_1.slice(0, length));
    const torn = await open(file);
    torn.settle('new@example.net', { standing: 'sent' });
    await torn.close();
    const reopened = await open(file);
    await reopened.close();
    const expected = length >= sentEnd ? 'sent' : length >= claimEnd ? 'inDoubt' : undefined;
    expect([reopened.standingOf('r0@example.net'), reopened.standingOf('new@example.net')]).toEqual([expected, 'sent']);
  }
});

test.each([
  ['a list', 'email\nann@example.net\n', /some other file/],
  ['a list of one line', 'ann@example.net', /some other file/],
  ['a later version', '{"postwire":"journal","version":2}\n', /Upgrade postwire/],
  ['damage in the middle', VERSION_1.replace('"state":"failed"', '"sta'), /damaged at line 4/],
])('%s is refused and left as it is', async (_, content, message) => {
  const file = scratchFile('journal', content);
  await expect(open(file)).rejects.toThrow(message);
  expect([readFileSync(file, 'utf8'), readdirSync(path.dirname(file))]).toEqual([content, ['journal']]);
});

test('a journal in use is refused to another process, and to this one under another name', async () => {
  const file = scratchFile('journal');
  const journal = await open(file);
  expect((await startChild([25, file, 0, 1]).report).error).toContain(`in use by process ${process.pid}`);
  symlinkSync(file, `${file}-link`);
  await expect(open(`${file}-link`)).rejects.toThrow(/in use/);
  await journal.close();
  expect((await startChild([25, file, 0, 1]).report).error).toBeUndefined();
});

test('of many that open a journal at once, at most one gets it', async () => {
  const file = scratchFile('journal');
  const opened = (await Promise.allSettled(Array.from({ length: 6 }, () => open(file)))).flatMap(
    ({ value }) => value ?? [],
  );
  for (const journal of opened) await journal.close();
  expect(opened.length).toBeLessThanOrEqual(1);
});

test('a lock from another machine holds while it beats, and not once it is old', async () => {
  const file = scratchFile('journal');
  const lock = `${file}.lock-1-00000000-00000000-00000000`;
  writeFileSync(lock, '');
  const heartbeat = setInterval(() => utimesSync(lock, new Date(), new Date()), 20);
  await expect(open(file).finally(() => clearInterval(heartbeat))).rejects.toThrow(/in use by process 1/);
  utimesSync(lock, 0, 0);
  await (await open(file)).close();
  expect(readdirSync(path.dirname(file))).toEqual(['journal']);
});

test('nothing is sent without a journal to write to', async () => {
  const { server, mailer } = await startMail();
  const error = await stopOf(
    makeNewsletter().send(mailer, readers(3), { journal: path.join(scratchFile('none'), 'journal') }),
  );
  expect([error.message, server.connectionCount]).toEqual([expect.stringContaining('its folder does not exist'), 0]);
});

test.skipIf(process.platform === 'win32')(
  'sending stops when the journal can grow no more, and resumes without a second copy',
  async () => {
    const { server } = await startMail();
    const args = [server.options.port, scratchFile('journal'), 100, 1];
    const full = await startChild(args, ['sh', '-c', 'ulimit -f 4 && exec "$@"', 'sh', process.execPath]).report;
    expect(full.error).toMatch(/Cannot write the journal/);
    expect(recipientsAt(server)).toEqual(full.sent);
    await startChild(args).report;
    expect(recipientsAt(server)).toEqual(readers(100).map(({ email }) => email));
  },
);
