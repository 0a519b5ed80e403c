import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs, { readdirSync, readFileSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import fc from 'fast-check';
import { SMTPServer } from 'smtp-server';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Journal } from '../../src/newsletter/journal/journal.js';
import { scratchFile } from '../recipient-list/scratch-file.js';
import { makeNewsletter, NONE, readers, recipientsAt, startMail, stopOf } from './newsletter-kit.js';

// Faults that a test cannot cause without privileges: a system that has no /proc, and a disk that refuses writes.
const faults = vi.hoisted(() => ({}));
vi.mock('node:fs', async (importOriginal) => {
  const real = await importOriginal();
  const failing =
    (name, codeFor) =>
    (target, ...rest) => {
      const code = codeFor(target);
      if (code) throw Object.assign(new Error(code), { code });
      return real[name](target, ...rest);
    };
  const inProc = (file) => faults.noProc && String(file).startsWith('/proc/') && 'ENOENT';
  return {
    ...real,
    readFileSync: failing('readFileSync', inProc),
    readlinkSync: failing('readlinkSync', inProc),
    appendFileSync: failing('appendFileSync', () => faults.write),
  };
});

function inject(fault) {
  Object.assign(faults, fault);
  onTestFinished(() => Object.keys(fault).forEach((name) => delete faults[name]));
}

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
    torn.record('new@example.net', { status: 'sent' });
    await torn.close();
    const reopened = await open(file);
    await reopened.close();
    const expected = length >= sentEnd ? 'sent' : length >= claimEnd ? 'inDoubt' : undefined;
    expect([reopened.statusOf('r0@example.net'), reopened.statusOf('new@example.net')]).toEqual([expected, 'sent']);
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
    expect(full.error).toMatch(/Cannot write the journal.*ulimit -f/);
    expect(recipientsAt(server)).toEqual(full.sent);
    await startChild(args).report;
    expect(recipientsAt(server)).toEqual(readers(100).map(({ email }) => email));
  },
);

const IS_WINDOWS = process.platform === 'win32';

function replace(file, content) {
  writeFileSync(`${file}.new`, content);
  fs.renameSync(`${file}.new`, file);
}

async function standingsIn(file, keys) {
  const journal = await open(file);
  await journal.close();
  return keys.map((key) => journal.statusOf(key));
}

/** Each gets the journal's path, and a copy of its content that lacks the latest records. */
const MISHAPS = Object.entries({
  'replaced by an older copy': replace,
  'replaced by a copy that ends in half a line': (file, copy) => replace(file, copy.slice(0, -9)),
  'replaced by a copy with other line ends': (file, copy) => replace(file, `\ufeff${copy.replaceAll('\n', '\r\n')}`),
  'overwritten in place': (file, copy) => writeFileSync(file, copy),
  emptied: (file) => fs.truncateSync(file),
  moved: (file) => fs.renameSync(file, `${file}.old`),
  deleted: (file) => fs.rmSync(file),
  'deleted with its folder': (file) => fs.rmSync(path.dirname(file), { recursive: true }),
});

test.skipIf(IS_WINDOWS).each(MISHAPS)(
  'a journal that is %s loses no record, during the run or at its end',
  async (_, mishap) => {
    for (const isLast of [false, true]) {
      const file = scratchFile('journal', VERSION_1);
      const journal = await Journal.open({ path: file, id: 'march', durable: true });
      const many = readers(2000).map(({ email }) => `x${email}`);
      for (const key of many) journal.record(key, { status: 'sent' });
      const copy = readFileSync(file, 'utf8');
      const claimed = journal.claim('between');
      mishap(file, copy);
      if (!isLast) {
        journal.record('after', { status: 'sent' });
        await expect(open(file)).rejects.toThrow(/in use/);
      }
      await Promise.all([claimed, journal.close()]);
      const [after, between, ...rest] = await standingsIn(file, ['after', 'between', 'r0@example.net', ...many]);
      expect([after, between, ...new Set(rest)]).toEqual([isLast ? undefined : 'sent', 'inDoubt', 'sent']);
    }
  },
);

test.skipIf(IS_WINDOWS)('a newsletter whose journal is replaced again and again reaches nobody twice', async () => {
  const { server, mailer } = await startMail();
  const journal = scratchFile('journal');
  let [count, copy] = [0];
  const onOutcome = () => {
    if (++count % 10 === 5) copy = readFileSync(journal);
    else if (count % 10 === 0) replace(journal, copy);
  };
  await makeNewsletter().send(mailer, readers(60), { journal, onOutcome });
  expect(await makeNewsletter().send(mailer, readers(60), { journal })).toEqual({ ...NONE, alreadySent: 60 });
  expect(recipientsAt(server)).toHaveLength(60);
});

test.skipIf(IS_WINDOWS)('a moved journal stays locked and complete, and an idle run puts it back', async () => {
  const file = scratchFile('journal');
  const journal = await open(file);
  journal.record('a', { status: 'sent' });
  fs.renameSync(file, `${file}.old`);
  await vi.waitUntil(() => fs.existsSync(file), { timeout: 10_000 });
  await expect(open(`${file}.old`)).rejects.toThrow(/in use/);
  journal.record('b', { status: 'sent' });
  await journal.close();
  expect(await standingsIn(`${file}.old`, ['a', 'b'])).toEqual(['sent', 'sent']);
});

test.skipIf(IS_WINDOWS)(
  "another file in the journal's place is left alone, and the error says where the records are",
  async () => {
    const file = scratchFile('journal');
    const journal = await open(file);
    journal.record('a', { status: 'sent' });
    replace(file, 'email\n');
    const { message } = await journal.close().catch((error) => error);
    const saved = readdirSync(path.dirname(file)).find((name) => name.includes('recovered'));
    expect([message, readFileSync(file, 'utf8')]).toEqual([expect.stringContaining(saved), 'email\n']);
    expect(await standingsIn(path.join(path.dirname(file), saved), ['a'])).toEqual(['sent']);
  },
);

test('a run stops when another process adds to its journal', async () => {
  const file = scratchFile('journal');
  const journal = await open(file);
  fs.appendFileSync(file, '{"id":"march","to":"a","state":"sent"}\n');
  expect(() => journal.claim('a')).toThrow(/another process/);
  await journal.close();
  expect(await standingsIn(file, ['a'])).toEqual(['sent']);
});

test('hard links share the lock, in one folder or in two', async () => {
  const file = scratchFile('journal');
  const journal = await open(file);
  const links = [`${file}-link`, scratchFile('elsewhere')];
  for (const link of links) {
    fs.linkSync(file, link);
    await expect(open(link)).rejects.toThrow(/in use/);
  }
  expect((await startChild([25, links[1], 0, 1]).report).error).toContain(`in use by process ${process.pid}`);
  await journal.close();
  for (const link of links) await (await open(link)).close();
});

test('without /proc, a live lock holds, and one whose process id is in use again does not', async () => {
  inject({ noProc: true });
  const file = scratchFile('journal');
  const journal = await open(file);
  const lock = readdirSync(path.dirname(file)).find((name) => name.includes('.lock-'));
  await expect(open(file)).rejects.toThrow(/in use/);
  await journal.close();
  // The lock names a running process, this one, which no longer touches it.
  writeFileSync(path.join(path.dirname(file), lock), '');
  utimesSync(path.join(path.dirname(file), lock), 0, 0);
  await (await open(file)).close();
  expect(readdirSync(path.dirname(file))).toEqual(['journal']);
});

test.each([
  ['ENOSPC', /disk is full. Free some space/],
  ['EDQUOT', /quota is used up. Free some space/],
  ['EROFS', /read-only. Mount it for writing/],
  ['EIO', /Check its disk/],
])('%s names the fix, at the start and during a run', async (code, fix) => {
  const journal = await open(scratchFile('journal'));
  inject({ write: code });
  await expect(open(scratchFile('journal'))).rejects.toThrow(fix);
  expect(() => journal.claim('a')).toThrow(fix);
  await journal.close();
});

test.skipIf(IS_WINDOWS)('a folder, a device and a missing permission name the fix', async () => {
  const file = scratchFile('journal', '');
  await expect(open(path.dirname(file))).rejects.toThrow(/is a folder. Set journal to a file/);
  await expect(open('/dev/null')).rejects.toThrow(/not a regular file. Set journal/);
  fs.chmodSync(file, 0o400);
  // Permissions do not bind root.
  const isRoot = process.geteuid() === 0;
  if (isRoot) process.seteuid(65534);
  const opening = open(file);
  if (isRoot) process.seteuid(0);
  await expect(opening).rejects.toThrow(/Let this user write to the file and to its folder/);
});
