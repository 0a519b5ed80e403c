// What a new process waits for: each time runs from before the import to the last acceptance.
import { interleave, randomFile, ROUNDS, runWorker, show, startSink, target } from '../harness.mjs';
import { dkimKey, newJournal, writeList } from '../lists.mjs';

const READERS = 500;

async function race(sink, title, worker, taskOf, { messages = 1, rounds = ROUNDS, atLeast }) {
  const run = async (client) => {
    const figures = await runWorker(worker, { ...taskOf(), client, server: sink.options });
    await sink.expect({ messages, connections: 1 });
    return { ms: figures.sinceImportMs, peakMb: figures.peakMb };
  };
  const results = await interleave(['postwire', 'nodemailer'], run, rounds);
  show(title, results);
  target('times as fast as nodemailer', results.nodemailer.ms / results.postwire.ms, { atLeast });
}

export default async function start() {
  const sink = await startSink();
  const often = { rounds: 4 * ROUNDS, atLeast: 1.5 };
  await race(sink, 'A new process and its first message, text given', 'first-message', () => ({}), often);
  await race(sink, 'The same with automatic text', 'first-message', () => ({ needsText: true }), often);
  const file = randomFile(25);
  await race(sink, 'The same with a 25 MB file', 'first-message', () => ({ file }), {
    rounds: 2 * ROUNDS,
    atLeast: 2.5,
  });

  const [list, privateKey] = [writeList(READERS), dkimKey()];
  const issue = () => ({ list, journal: newJournal(), bytes: 40_000 });
  const title = `A new process and a 40 KB newsletter to ${READERS} readers`;
  await race(sink, title, 'newsletter', issue, { messages: READERS, atLeast: 8 });
  await race(sink, 'The same with DKIM', 'newsletter', () => ({ ...issue(), privateKey }), {
    messages: READERS,
    atLeast: 7,
  });
  await sink.close();
}
