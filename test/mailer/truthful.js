import { expect } from 'vitest';
import { MailError } from '../../src/index.js';

/** What a strict server can do wrong at any step. */
export const FAULTS = [
  'drop',
  'reset',
  'garbage',
  '421 4.3.0 bye',
  '432 4.3.2 busy',
  '451 4.3.0 later',
  '452 4.5.3 enough',
  '554 5.3.0 never',
];

/** Checks the receipt or error of an email with a unique subject against the copies that a strict server stored. */
export function expectTruthful(server, email, result, where) {
  const copies = server.messages.filter(({ subject }) => subject === email.subject).flatMap(({ to }) => to);
  const context = `${email.subject} (${result.message ?? 'resolved'}): ${where}`;
  expect(copies, `nobody has two copies of ${context}`).toEqual([...new Set(copies)]);
  if (result instanceof Error) {
    expect(result, context).toBeInstanceOf(MailError);
    if (result.maybeDelivered) expect(result.retryable, context).toBe(false);
    const mayHaveIt = result.maybeDelivered ? result.inDoubt : [];
    expect(
      copies.filter((address) => !mayHaveIt.includes(address)),
      context,
    ).toEqual([]);
    return;
  }
  const { accepted, inDoubt, rejected } = result;
  const byName = (a, b) => a.localeCompare(b);
  expect([...accepted, ...inDoubt, ...rejected.map(({ address }) => address)].sort(byName), context).toEqual(
    email.to.toSorted(byName),
  );
  expect(copies.filter((address) => !inDoubt.includes(address)).sort(byName), context).toEqual(
    accepted.toSorted(byName),
  );
}
