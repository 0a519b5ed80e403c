// Splits a stream into its messages, and holds only one at a time. An mbox (RFC 4155) starts each message with a line
// such as "From sender date". A stream that does not start with one is a single message.

/** A report says all that it has to say at its start. What follows is the returned message, which may be huge. */
export const MAX_MESSAGE_BYTES = 8 * 1024 * 1024;

const FROM = Buffer.from('\nFrom ');
/** How much must be at hand to judge a line that starts with "From ". */
const LOOK_AHEAD = 1200;
/** Not every program escapes "From " in a body, so a separator must also have a time, or stand before a header. */
const WITH_TIME = /^\nFrom \S* +[^\n]{0,400}(?:\d\d:\d\d[^\n]{0,20} \d{4}|\d{4} \d\d:\d\d)[^\n]{0,60}\n/;
const BEFORE_HEADER = /^\nFrom \S+\r?\n[\w-]+: /;
/** A message that was saved from an mbox keeps its own separator, which the next mbox escapes. */
const LEADING_SEPARATORS = /^(?:\s*>?From (?! *:)[^\n]*\n)+/;

/** With `isOneMessage`, a separator is dropped from the start but splits nothing. */
export async function* splitMessages(stream: AsyncIterable<Buffer>, isOneMessage = false): AsyncGenerator<Buffer> {
  let pieces: Buffer[] = [];
  let size = 0;
  let isMbox: boolean | undefined;
  let unread: Buffer = Buffer.alloc(0);

  function keep(bytes: Buffer): void {
    if (size < MAX_MESSAGE_BYTES) pieces.push(bytes.subarray(0, MAX_MESSAGE_BYTES - size));
    size += bytes.length;
  }

  function take(): Buffer {
    const message = Buffer.concat(pieces);
    [pieces, size] = [[], 0];
    return message.subarray(LEADING_SEPARATORS.exec(message.toString('latin1', 0, LOOK_AHEAD))?.[0].length ?? 0);
  }

  /** Gives the messages that end in the first `length` unread bytes. */
  function* scan(length: number): Generator<Buffer> {
    isMbox ??= !isOneMessage && /^(?:\xef\xbb\xbf)?\s*From (?! *:)/.test(unread.toString('latin1', 0, 100));
    let start = 0;
    for (let at = isMbox ? unread.indexOf(FROM) : -1; at >= 0 && at < length; at = unread.indexOf(FROM, at + 1)) {
      const line = unread.toString('latin1', at, at + LOOK_AHEAD);
      if (!WITH_TIME.test(line) && !BEFORE_HEADER.test(line)) continue;
      keep(unread.subarray(start, at + 1));
      start = at + 1;
      const message = take();
      if (message.length > 2) yield message;
    }
    keep(unread.subarray(start, length));
    unread = unread.subarray(length);
  }

  for await (const chunk of stream) {
    unread = Buffer.concat([unread, chunk]);
    if (unread.length > LOOK_AHEAD) yield* scan(unread.length - LOOK_AHEAD);
  }
  yield* scan(unread.length);
  if (size > 0) yield take();
}
