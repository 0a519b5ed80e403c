import { Duplex } from 'node:stream';

const REPLIES = { EHLO: '250-memory.test\r\n250 PIPELINING', DATA: '354 go ahead', QUIT: '221 bye' };

/**
 * A server that is only a Duplex, as users write them for their tests: it answers from inside `write`.
 * `onLine(line, stream)` sees each line first, and may throw. `encode` makes the chunks of an object stream.
 */
export function memoryStream({ onLine, encode } = {}) {
  let [unread, isInContent] = ['', false];
  const say = (reply) => stream.push((encode ?? Buffer.from)(`${reply}\r\n`));
  const stream = new Duplex({
    readableObjectMode: Boolean(encode),
    read() {},
    write(chunk, _, done) {
      const lines = (unread + chunk).split('\r\n');
      unread = lines.pop();
      for (const line of lines) {
        onLine?.(line, stream);
        if (isInContent && line !== '.') continue;
        isInContent = line === 'DATA';
        say(REPLIES[line.slice(0, 4)] ?? '250 ok');
      }
      done();
    },
  });
  say('220 memory.test');
  return stream;
}
