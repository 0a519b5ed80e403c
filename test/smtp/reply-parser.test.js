import { expect, test } from 'vitest';
import { NotAReply, ReplyParser } from '../../src/smtp/reply-parser.js';

const parse = (chunks, parser = new ReplyParser()) => chunks.flatMap((chunk) => [...parser.feed(chunk)]);

test.each([
  ['250 ok\r\n', { code: 250, enhancedCode: undefined, text: 'ok' }],
  ['250\r\n', { code: 250, enhancedCode: undefined, text: '' }],
  ['334 \r\n', { code: 334, enhancedCode: undefined, text: '' }],
  ['220-one\r\n220-\r\n220 three\n', { code: 220, enhancedCode: undefined, text: 'one\n\nthree' }],
  ['550-5.1.1 No such\r\n550 5.1.1 user\r\n', { code: 550, enhancedCode: '5.1.1', text: 'No such\nuser' }],
  ['550 2.1.1 other class\r\n', { code: 550, enhancedCode: undefined, text: '2.1.1 other class' }],
  ['250 2.0.0.1 an address\r\n', { code: 250, enhancedCode: undefined, text: '2.0.0.1 an address' }],
  ['550 Empfänger 🌍\r\n', { code: 550, enhancedCode: undefined, text: 'Empfänger 🌍' }],
  ['550 \x1b[2Jgone\rok\r\n', { code: 550, enhancedCode: undefined, text: '\ufffd[2Jgone\ufffdok' }],
])('reads %j whole, byte by byte, and with bytes behind it', (text, reply) => {
  const bytes = Buffer.from(text);
  expect(parse([bytes])).toEqual([reply]);
  expect(parse([...bytes].map((byte) => Buffer.of(byte)))).toEqual([reply]);
  const parser = new ReplyParser();
  expect(parse([Buffer.from(`${text}25`)], parser)).toEqual([reply]);
  expect(parser.isMidReply).toBe(true);
});

test.each(['hello\r\n', '250-a\r\n\r\n', '25 ok\r\n', '2500 ok\r\n', '150 ok\r\n', '250-a\r\n550 b\r\n'])(
  'refuses %j',
  (text) => {
    expect(() => parse([Buffer.from(text)])).toThrow(NotAReply);
  },
);

test('gives the replies that come before a bad line', () => {
  const replies = new ReplyParser().feed(Buffer.from('250 ok\r\nbad\r\n'));
  expect(replies.next().value.code).toBe(250);
  expect(() => replies.next()).toThrow(NotAReply);
});

test.each(['250 '.padEnd(70_000, 'x'), '250-x\r\n'.repeat(10_000)])('refuses a reply that has no end', (text) => {
  expect(() => parse([Buffer.from(text)])).toThrow(expect.objectContaining({ code: 'LIMIT_EXCEEDED' }));
});

test('counts the limit for each reply alone', () => {
  expect(parse([Buffer.from('250 ok\r\n'.repeat(20_000))])).toHaveLength(20_000);
});

test('a greeting that turns into a refusal, as that of postscreen does, is the refusal', () => {
  expect(parse([Buffer.from('220-mx.example.com ESMTP\r\n421 4.3.2 All server ports are busy\r\n')])).toEqual([
    { code: 421, enhancedCode: '4.3.2', text: 'All server ports are busy' },
  ]);
});
