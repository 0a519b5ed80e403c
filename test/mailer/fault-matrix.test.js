import { describe, expect, test } from 'vitest';
import { MailError } from '../../src/index.js';
import { startPair } from '../support/strict-server.js';
import { expectTruthful } from './truthful.js';

const DIALECTS = {
  'DATA in lock step': [],
  'DATA with PIPELINING': ['PIPELINING'],
  'BDAT in lock step': ['CHUNKING'],
  'BDAT with PIPELINING': ['PIPELINING', 'CHUNKING'],
};
const FAULTS = ['drop', 'reset', 'hang', 'garbage', '421 4.3.0 closing', '451 4.3.0 later', '554 5.3.0 never'];
const HANDSHAKE_STEPS = ['GREETING', 'EHLO', 'STARTTLS', 'AUTH'];
const TRANSACTION_STEPS = ['MAIL', 'RCPT', 'DATA', 'CONTENT', 'END', 'STORED'];
const SHAPES = [
  { messages: 1, recipients: 1 },
  { messages: 1, recipients: 3 },
  { messages: 4, recipients: 1 },
  { messages: 4, recipients: 3 },
  { messages: 4, recipients: 3, allowPartial: true },
  { messages: 2, recipients: 1, bytes: 100_000 },
];

/** Sends through one fault, and checks every result against what the server stored. */
async function run({ extensions, step, fault, shape, attempts, security = 'none', before, patienceMs = 300 }) {
  const { messages, recipients, allowPartial, bytes = 10 } = shape;
  // In a queue, the fault hits a message that has one before and one behind it.
  const perMessage = step === 'RCPT' ? recipients : 1;
  const nth = TRANSACTION_STEPS.includes(step) ? Math.min(messages - 1, 1) * perMessage + Math.min(perMessage, 2) : 1;
  let hasStruck = false;
  const script = (now) => {
    if (now.verb !== step || now.nth !== nth) return before?.(now);
    hasStruck = true;
    return fault;
  };
  const timeouts =
    fault === 'hang' ? { connectMs: patienceMs, commandMs: patienceMs, finalReplyMs: patienceMs } : undefined;
  const { server, mailer } = await startPair(
    { extensions: [...extensions, 'SIZE', 'AUTH PLAIN'], security, script },
    { auth: { user: 'ann', password: 'secret' }, retry: { attempts, delayMs: 1 }, allowPartial, timeouts },
  );
  const emails = Array.from({ length: messages }, (_, m) => ({
    subject: `m${m}`,
    to: Array.from({ length: recipients }, (_, r) => `r${r}@example.net`),
    text: '.line\n'.repeat(bytes / 5),
  }));
  const results = await Promise.all(emails.map((email) => mailer.send(email).catch((error) => error)));
  await mailer.disconnect();
  await server.settled();

  const where = `${JSON.stringify(shape)}, ${attempts} attempts`;
  for (const [index, email] of emails.entries()) expectTruthful(server, email, results[index], where);
  const failures = results.filter((result) => result instanceof MailError);
  // A slow machine can run into the short time-outs anywhere, which may fail more but never makes a result untrue.
  if (fault !== 'hang') expect(hasStruck, where).toBe(true);
  return { failures, where, isExact: fault !== 'hang' };
}

describe.each(Object.entries(DIALECTS))('%s', (_, extensions) => {
  const steps = TRANSACTION_STEPS.filter((step) => step !== 'DATA' || !extensions.includes('CHUNKING'));
  // A server that has stored a message and then refuses it is lying, which no client can know.
  const cases = steps.flatMap((step) =>
    FAULTS.filter((fault) => step !== 'STORED' || !/^\d/.test(fault)).map((fault) => [step, fault]),
  );

  test.each(cases)('every result is true when %s meets: %s', async (step, fault) => {
    const runs = SHAPES.flatMap((shape) =>
      [1, 3].map(async (attempts) => ({
        attempts,
        shape,
        ...(await run({ extensions, step, fault, shape, attempts })),
      })),
    );
    for (const { failures, where, isExact, attempts, shape } of await Promise.all(runs)) {
      if (!isExact) continue;
      expect(failures.length, `the fault reaches one message at most: ${where}`).toBeLessThanOrEqual(1);
      const isRefusal = /^\d/.test(fault);
      if (['MAIL', 'RCPT', 'DATA'].includes(step) || (isRefusal && step === 'END')) {
        expect(
          failures.filter((error) => error.maybeDelivered),
          where,
        ).toEqual([]);
        if (attempts === 3 && fault[0] !== '5') expect(failures, where).toEqual([]);
      }
      if (!isRefusal && ['END', 'STORED'].includes(step))
        expect(failures, where).toMatchObject([{ maybeDelivered: true }]);
      // A refused MAIL on a connection that has carried mail gets a free try on a new one.
      if (step === 'MAIL' && shape.messages > 1) expect(failures, where).toEqual([]);
      else if (fault[0] === '5' && step !== 'CONTENT' && !shape.allowPartial) {
        expect(failures, where).toMatchObject([{ reply: { code: 554 }, retryable: false }]);
      }
    }
  });

  test.each(FAULTS)('the first refusal stands, and later mail goes out, when RSET meets: %s', async (fault) => {
    const before = ({ verb, nth }) => (verb === 'RCPT' && nth === 1 ? '550 5.1.1 unknown' : undefined);
    const { failures } = await run({
      patienceMs: 2000,
      extensions,
      step: 'RSET',
      fault,
      shape: { messages: 3, recipients: 2 },
      attempts: 1,
      before,
    });
    expect(failures).toMatchObject([{ code: 'RECIPIENTS_REJECTED', reply: { code: 550 } }]);
  });
});

test.each(HANDSHAKE_STEPS.flatMap((step) => FAULTS.map((fault) => [step, fault])))(
  'nothing is in doubt when %s meets: %s',
  async (step, fault) => {
    const runs = [1, 3].map((attempts) =>
      run({ extensions: ['PIPELINING'], step, fault, shape: SHAPES[2], attempts, security: 'starttls' }),
    );
    const [once, thrice] = await Promise.all(runs);
    if (!once.isExact) return;
    const isPermanent = fault === 'garbage' || fault[0] === '5';
    expect(once.failures).toMatchObject(Array(4).fill({ maybeDelivered: false, retryable: !isPermanent }));
    expect(thrice.failures).toHaveLength(isPermanent ? 4 : 0);
  },
);

test.each(FAULTS)('accepted mail stays accepted when QUIT meets: %s', async (fault) => {
  const { failures } = await run({
    patienceMs: 2000,
    extensions: ['PIPELINING'],
    step: 'QUIT',
    fault,
    shape: SHAPES[2],
    attempts: 1,
    security: 'tls',
  });
  expect(failures).toEqual([]);
});
