import { encode } from 'libqp';

export const SOFT_BREAK = '=\r\n';

const LINE_LENGTH = 75;
const SLICE_BYTES = 1024 * 1024;
const [LF, HYPHEN, EQUALS] = [0x0a, 0x2d, 0x3d];

/**
 * Encodes bytes whose line ends are already CRLF. Lines stop one short of the 76 characters of RFC 2045 §6.7,
 * so a `SOFT_BREAK` may follow the result: to join two of them, or to end a message without adding a line end.
 */
export function encodeQuotedPrintable(bytes: Buffer): string {
  return wrap(encode(bytes));
}

/** The same text in pieces, because the whole of a large body may not fit in a string. */
export function* encodeQuotedPrintableSlices(bytes: Buffer): Generator<Buffer> {
  for (let start = 0, end = 0; start < bytes.length; start = end) {
    end = Math.min(start + SLICE_BYTES, bytes.length);
    if (bytes[end] === LF) end++;
    const joint = end < bytes.length ? SOFT_BREAK : '';
    yield Buffer.from(encodeQuotedPrintable(bytes.subarray(start, end)) + joint, 'latin1');
  }
}

/** libqp's own `wrap` runs regular expressions over every line, and costs more than all the rest of composing. */
function wrap(text: string): string {
  let wrapped = '';
  let copied = 0;
  for (let start = 0; start < text.length;) {
    const lineFeed = text.indexOf('\n', start);
    const end = lineFeed < 0 ? text.length : lineFeed - 1;
    while (end - start > LINE_LENGTH) {
      start = startOfCharacter(text, start + LINE_LENGTH);
      wrapped += text.slice(copied, start) + SOFT_BREAK;
      copied = start;
      if (text.charCodeAt(start) !== HYPHEN) continue;
      // As in libqp, no line starts with a hyphen, so none can pass for a boundary. The escape takes two more columns.
      wrapped += '=2D';
      copied++;
      start -= 2;
    }
    start = end + 2;
  }
  return wrapped + text.slice(copied);
}

/** Steps back to the start of an escape, and of its UTF-8 sequence, for readers that decode line by line. */
function startOfCharacter(text: string, index: number): number {
  let at =
    text.charCodeAt(index - 1) === EQUALS ? index - 1 : text.charCodeAt(index - 2) === EQUALS ? index - 2 : index;
  for (let steps = 0; steps < 3 && continuesSequence(text, at); steps++) at -= 3;
  return at;
}

function continuesSequence(text: string, at: number): boolean {
  return text.charCodeAt(at) === EQUALS && text.charCodeAt(at - 3) === EQUALS && '89AB'.includes(text[at + 1]!);
}
