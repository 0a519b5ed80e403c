// Undoes uuencode, which old programs use as a transfer encoding. A file lies between the lines `begin 644 name` and
// `end`. Each line starts with the number of its bytes, and each character is six bits plus 32.
import type { Source } from './source.js';
import type { Warn } from './warnings.js';

/** The line before the data, or else a full line of data, since some programs leave that one out. */
const START = /^begin +[0-7]{1,6}(?: [^\n]*|\r)?\n|^(?=M[ -`]{60,61}\r?\n)/m;
/** A part in which nothing has started after this many bytes is not uuencoded. */
const LONGEST_PREAMBLE = 64 * 1024;
/** No line holds more than 63 bytes, so whatever follows this many characters says nothing. */
const LONGEST_LINE = 100;

export async function* fromUuencode(chunks: ReturnType<Source['read']>, warn: Warn): AsyncGenerator<Buffer> {
  let state: 'before' | 'inside' | 'after' | 'plain' = 'before';
  let held = '';
  for await (const chunk of chunks) {
    if (state === 'after') break;
    held += chunk.toString('latin1');
    if (state === 'before') {
      const start = START.exec(held.slice(0, LONGEST_PREAMBLE));
      if (start) [state, held] = ['inside', held.slice(start.index + start[0].length)];
      else if (held.length >= LONGEST_PREAMBLE) state = 'plain';
    }
    if (state === 'plain') {
      yield Buffer.from(held, 'latin1');
      held = '';
    } else if (state === 'inside') {
      const lines = held.split('\n');
      held = lines.pop()!.slice(0, LONGEST_LINE);
      const end = lines.findIndex(isEnd);
      if (end >= 0) state = 'after';
      yield decodeLines(end >= 0 ? lines.slice(0, end) : lines, warn);
    }
  }
  if (state === 'before' || state === 'plain') {
    warn('A part is labelled as uuencoded but is not; it was left as it is.');
    yield Buffer.from(held, 'latin1');
  } else if (state === 'inside' && !isEnd(held)) {
    warn('A uuencoded part has no "end" line; it may have been cut short.');
    yield decodeLines([held], warn);
  }
}

function isEnd(line: string): boolean {
  return line.startsWith('end') && line.trimEnd() === 'end';
}

function decodeLines(lines: readonly string[], warn: Warn): Buffer {
  const sixBits = (line: string, at: number): number => {
    // Mail systems strip the spaces at the end of a line, which stand for zeros.
    const code = line.charCodeAt(at);
    return code > 0x20 ? (code - 0x20) & 0x3f : 0;
  };
  const data = lines.filter((line) => {
    // Some programs add a checksum after the data, which may be any character.
    const isData = !/[^ -`\r]/.test(line.slice(0, 1 + Math.ceil((sixBits(line, 0) * 4) / 3)));
    if (!isData) warn('A uuencoded part holds other lines; they were skipped, and its content may be damaged.');
    return isData;
  });
  const bytes = Buffer.alloc(data.reduce((sum, line) => sum + sixBits(line, 0), 0));
  let written = 0;
  for (const line of data) {
    const end = written + sixBits(line, 0);
    for (let at = 1; written < end; at += 4) {
      const group =
        (sixBits(line, at) << 18) |
        (sixBits(line, at + 1) << 12) |
        (sixBits(line, at + 2) << 6) |
        sixBits(line, at + 3);
      for (let shift = 16; shift >= 0 && written < end; shift -= 8) bytes[written++] = group >> shift;
    }
  }
  return bytes;
}
