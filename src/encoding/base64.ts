const LINE_CHARACTERS = 76;

/** The bytes that fill one line. Chunks of a multiple of this size can be encoded one by one. */
export const BASE64_LINE_BYTES = 57;

/** The size of `encodeBase64Lines` for an input of `bytes` bytes. */
export function base64Size(bytes: number): number {
  return Math.ceil(bytes / 3) * 4 + Math.ceil(bytes / BASE64_LINE_BYTES) * 2;
}

/** Base64 in lines of 76 characters, each ending in CRLF (RFC 2045 §6.8). */
export function encodeBase64Lines(bytes: Buffer): Buffer {
  const output = Buffer.allocUnsafe(base64Size(bytes.length));
  const text = bytes.toString('base64');
  // The text goes to the end of the output and each line then moves forward, which needs no second buffer.
  let from = output.length - text.length;
  output.write(text, from, 'latin1');
  for (let to = 0; to < output.length; from += LINE_CHARACTERS) {
    const end = Math.min(from + LINE_CHARACTERS, output.length);
    output.copyWithin(to, from, end);
    to += end - from;
    output[to++] = 13;
    output[to++] = 10;
  }
  return output;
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
