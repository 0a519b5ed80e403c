// Arbitrary refusals, for tests that must hold whatever a server says.
import fc from 'fast-check';

const PHRASES = [
  'Mailbox full',
  'User unknown',
  'Email address is not verified',
  'This account has been disabled',
  'authentication required',
  'Message length exceeds limit',
  'Relay access denied',
  'Client host blocked',
  'Daily sending quota exceeded',
  'Rate limit',
  'Too many recipients',
  'Greylisted',
];
const STATUSES = ['1.1', '2.2', '2.3', '3.4', '5.3', '7.1', '7.13', '7.26'];
const words = fc.oneof(fc.constantFrom(...PHRASES), fc.lorem({ maxCount: 4 }), fc.string());

/** A reply line with any code from 400 to 599, with or without a status, and any words. */
export const anyRefusal = fc
  .record({
    code: fc.oneof(
      fc.constantFrom(421, 450, 451, 452, 454, 503, 530, 550, 552, 554),
      fc.integer({ min: 400, max: 599 }),
    ),
    status: fc.option(fc.constantFrom(...STATUSES)),
    text: fc.array(words, { maxLength: 2 }),
  })
  .map(({ code, status, text }) => [code, status && `${String(code)[0]}.${status}`, ...text].filter(Boolean).join(' '));

/** Who of `count` readers is refused, at which step, and with what. */
export function scatteredRefusals(count) {
  const refusal = fc.record({
    reader: fc.nat(count - 1),
    verb: fc.constantFrom('RCPT', 'DATA', 'END'),
    reply: anyRefusal,
  });
  return fc.uniqueArray(refusal, { selector: ({ reader }) => reader, minLength: 1, maxLength: 4 });
}

/** A script for the strict server that makes the refusals of `scatteredRefusals`. */
export function refusing(refusals) {
  const readerOn = {};
  return ({ verb, address, connection }) => {
    if (verb === 'RCPT') readerOn[connection] = Number(/\d+/.exec(address)[0]);
    return refusals.find((refusal) => refusal.verb === verb && refusal.reader === readerOn[connection])?.reply;
  };
}

export const refusalOfEverybody = fc.record({
  verb: fc.constantFrom('GREETING', 'MAIL', 'RCPT', 'DATA', 'END'),
  replies: fc.array(anyRefusal, { minLength: 1, maxLength: 3 }),
});
