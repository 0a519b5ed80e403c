const LINE_CHARACTERS = 76;

/** The bytes that fill one line. Chunks of a multiple of this size can be encoded one by one. */
export const BASE64_LINE_BYTES = 57;

/** V8 maps fresh pages for each string over 128 KB, which costs more than encoding it. */
const PIECE_BYTES = BASE64_LINE_BYTES * 512;

/** The size of `encodeBase64Lines` for an input of `bytes` bytes. */
export function base64Size(bytes: number): number {
  return Math.ceil(bytes / 3) * 4 + Math.ceil(bytes / BASE64_LINE_BYTES) * 2;
}

/** Base64 in lines of 76 characters, each ending in CRLF (RFC 2045 §6.8). */
export function encodeBase64Lines(bytes: Buffer): Buffer {
  const output = Buffer.allocUnsafe(base64Size(bytes.length));
  for (let at = 0, to = 0; at < bytes.length; at += PIECE_BYTES) {
    to = writeLines(bytes.toString('base64', at, at + PIECE_BYTES), output, to);
  }
  return output;
}

/** The text goes to the end of its place and each line then moves forward, which needs no second buffer. Returns that end. */
function writeLines(text: string, output: Buffer, start: number): number {
  const end = start + text.length + Math.ceil(text.length / LINE_CHARACTERS) * 2;
  output.write(text, end - text.length, 'latin1');
  for (let to = start, from = end - text.length; to < end; from += LINE_CHARACTERS) {
    const lineEnd = Math.min(from + LINE_CHARACTERS, end);
    output.copyWithin(to, from, lineEnd);
    to += lineEnd - from;
    output[to++] = 13;
    output[to++] = 10;
  }
  return end;
}

/** Encodes a stream of chunks of any size. */
export async function* encodeBase64Stream(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let rest = Buffer.alloc(0);
  for await (const chunk of chunks) {
    const bytes = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
    const whole = bytes.length - (bytes.length % BASE64_LINE_BYTES);
    rest = Buffer.from(bytes.subarray(whole));
    if (whole > 0) yield encodeBase64Lines(bytes.subarray(0, whole));
  }
  if (rest.length > 0) yield encodeBase64Lines(rest);
}

/** Decodes either alphabet, or gives `undefined` where `Buffer.from` would silently skip characters. */
export function decodeBase64(text: string): Buffer | undefined {
  const compact = text.replace(/[ \t\r\n]+/g, '');
  const padding = compact.endsWith('==') ? 2 : compact.endsWith('=') ? 1 : 0;
  const digits = compact.slice(0, compact.length - padding);
  return /[^\w+/-]/.test(digits) || digits.length % 4 === 1 ? undefined : Buffer.from(digits, 'base64');
}
