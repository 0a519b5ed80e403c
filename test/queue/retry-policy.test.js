import { describe, expect, test } from 'vitest';
import { MailError } from '../../src/index.js';
import { RetryPolicy } from '../../src/queue/retry-policy.js';

const RETRY = { attempts: 3, delayMs: 1000, maxDelayMs: 60_000 };
const SENT = { status: 'sent' };

function refusal(code, scope) {
  const reply = { code, text: 'No', lines: ['No'] };
  const details = { reply, retryable: code < 500, scope, diagnosis: { step: 'rcpt' } };
  return { status: 'deferred', error: new MailError('RECIPIENTS_REJECTED', 'Refused.', details) };
}

function reader(number, more) {
  return { id: 'issue', address: `reader${number}@example.net`, status: 'queued', attempts: 0, ...more };
}

describe('a refusal of one reader', () => {
  test('is held against them only once the server has accepted somebody else', () => {
    const policy = new RetryPolicy(RETRY);
    const first = policy.decide(refusal(550, 'recipient'), reader(1));
    expect(first).toMatchObject({ outcome: { status: 'deferred', attempts: 0 }, againInMs: 1000, pause: undefined });
    const { outcome, confirmed } = policy.decide(SENT, reader(2));
    expect(outcome).toEqual({ status: 'sent', attempts: 1 });
    expect(confirmed.map(({ before }) => before.address)).toEqual(['reader1@example.net']);
  });

  test('is final at the end of a list that the server has taken mail of', () => {
    const decision = new RetryPolicy(RETRY).decide(refusal(550, 'recipient'), reader(1), { hasTakenMail: true });
    expect(decision.outcome).toMatchObject({ status: 'failed', attempts: 1 });
    expect(decision.againInMs).toBeUndefined();
  });

  test('is retried ever later if it is temporary, until the attempts are used up', () => {
    const policy = new RetryPolicy(RETRY);
    const after = (attempts) => policy.decide(refusal(450, 'recipient'), reader(1, { status: 'deferred', attempts }));
    expect(after(1).outcome).toMatchObject({ status: 'deferred', attempts: 2 });
    expect(after(1).againInMs).toBeGreaterThan(RETRY.delayMs);
    expect(after(2).outcome).toMatchObject({ status: 'failed', attempts: 3 });
  });
});

describe('a failure that is not about the reader', () => {
  test('pauses the worker when everybody is refused alike, and uses up no attempt', () => {
    const policy = new RetryPolicy(RETRY);
    const decisions = Array.from({ length: 20 }, (_, number) => policy.decide(refusal(554, 'unknown'), reader(number)));
    expect(decisions[0].pause).toBeUndefined();
    expect(decisions.at(-1).pause.on).toBe('worker');
    for (const { outcome } of decisions) expect(outcome).toMatchObject({ status: 'deferred', attempts: 0 });
    expect(policy.decide(SENT, reader(20)).confirmed).toEqual([]);
  });

  test('pauses the worker at once when there is no session', () => {
    const details = { retryable: true, scope: 'server', diagnosis: { step: 'greeting' } };
    const stop = new MailError('CONNECTION_FAILED', 'No server.', details);
    expect(new RetryPolicy(RETRY).decide({ stop }, reader(1))).toMatchObject({
      outcome: { status: 'deferred', attempts: 0 },
      pause: { on: 'worker' },
    });
  });

  test('records nothing when the worker was only told to stop', () => {
    const stop = new MailError('ABORTED', 'Stopped.');
    expect(new RetryPolicy(RETRY).decide({ stop }, reader(1))).toEqual({ againInMs: 0 });
  });
});

test('a message in doubt is never run again', () => {
  const error = new MailError('CONNECTION_LOST', 'Lost.', { maybeDelivered: true });
  const decision = new RetryPolicy(RETRY).decide({ status: 'inDoubt', error }, reader(1));
  expect(decision.outcome).toMatchObject({ status: 'inDoubt', attempts: 1 });
  expect(decision.againInMs).toBeUndefined();
});
