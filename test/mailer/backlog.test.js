import { expect, test } from 'vitest';
import { Email, Mailer } from '../../src/index.js';
import { outgoingEmail, stampEmail } from '../../src/message/outgoing.js';
import { at, startPair } from '../support/strict-server.js';
import { note, notes, sendAll } from './emails.js';

/** Submits `count` messages, and lists in `composed` the number of each whose composing has begun. */
function submitWatched(sender, count) {
  const composed = [];
  const receipts = Array.from({ length: count }, (_, index) => {
    const outgoing = outgoingEmail(stampEmail(new Email(note(index, { from: 'shop@example.com' }))));
    const compose = (keys) => {
      composed.push(index);
      return outgoing.compose(keys);
    };
    return sender.submit({ ...outgoing, compose });
  });
  return { composed, receipts };
}

test('composes the next message while it waits for a verdict, and not while it waits for the reply to MAIL', async () => {
  const seen = [];
  const { server, mailer } = await startPair({
    script: ({ verb, nth }) => {
      if ((verb === 'MAIL' || verb === 'END') && nth <= 3) seen.push(`${verb} ${composed.length - sender.window}`);
    },
  });
  const sender = Mailer.bulkSenderOf(mailer);
  const { composed, receipts } = submitWatched(sender, 20);
  await Promise.all(receipts);
  expect(seen).toEqual(['MAIL -1', 'END 0', 'MAIL 0', 'END 1', 'MAIL 1', 'END 2']);
  expect(server.subjects).toEqual(notes(20).map(({ subject }) => subject));
});

test('a long backlog goes on though no message is ever written to its end', async () => {
  const { mailer } = await startPair({ script: at('RCPT', '550 5.1.1 No such user') });
  const errors = await sendAll(mailer, notes(30));
  expect(errors.map(({ code }) => code)).toEqual(Array(30).fill('RECIPIENTS_REJECTED'));
});
