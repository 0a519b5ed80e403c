import type { Source } from './source.js';
import { fromUuencode } from './uuencode.js';
import type { Warn } from './warnings.js';

type Chunks = ReturnType<Source['read']>;

type Decoder = (chunks: Chunks, warn: Warn) => AsyncGenerator<Buffer>;

/** Gives `undefined` for an encoding that leaves the bytes as they are, or that we do not know. */
export function decoderOf(encoding: string): Decoder | undefined {
  if (encoding === 'base64') return fromBase64;
  if (encoding === 'quoted-printable') return fromQuotedPrintable;
  return /^(?:x-)?uu(?:e|-?encoded?)?$/.test(encoding) ? fromUuencode : undefined;
}

/** Undoes a Content-Transfer-Encoding. The chunks that it yields belong to the caller. */
export function decodeTransfer(chunks: Chunks, encoding: string, warn: Warn = () => {}): AsyncGenerator<Buffer> {
  return (decoderOf(encoding) ?? copies)(chunks, warn);
}

async function* copies(chunks: Chunks): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) yield Buffer.from(chunk);
}

/** Some senders pad every line of base64 (RFC 2045 §6.8). Node stops at the first `=`, so each padded run is decoded alone. */
async function* fromBase64(chunks: Chunks, warn: Warn): AsyncGenerator<Buffer> {
  let held = '';
  for await (const chunk of chunks) {
    let text = held + chunk.toString('latin1').replace(/[ \t\r\n]+/g, '');
    if (/[^A-Za-z\d+/=]/.test(text)) {
      warn('A base64 part holds other characters; they were skipped, and its content may be damaged.');
      text = text.replace(/[^A-Za-z\d+/=]+/g, '');
    }
    const runs = text.includes('=') ? text.split(/=+/) : [text];
    const last = runs.pop()!;
    const whole = last.length - (last.length % 4);
    held = last.slice(whole);
    const decoded = [...runs, last.slice(0, whole)].map((run) => Buffer.from(run, 'base64'));
    yield decoded.length === 1 ? decoded[0]! : Buffer.concat(decoded);
  }
  if (held === '') return;
  warn('A base64 part ends without its padding; it may have been cut short.');
  yield Buffer.from(held, 'base64');
}

async function* fromQuotedPrintable(chunks: Chunks): AsyncGenerator<Buffer> {
  const decoder = new QuotedPrintableDecoder();
  for await (const chunk of chunks) yield decoder.write(chunk);
  yield decoder.end();
}

// Quoted-printable (RFC 2045 §6.7) is decoded here in one pass. libqp makes several, which would be most of a parse.

const [TAB, LF, CR, SPACE, EQUALS] = [0x09, 0x0a, 0x0d, 0x20, 0x3d];
const LONGEST_PADDING = 998;
const HEX_VALUES = Int8Array.from({ length: 256 }, (_, byte) =>
  '0123456789abcdef'.indexOf(String.fromCharCode(byte).toLowerCase()),
);

const isPadding = (byte: number | undefined): boolean => byte === SPACE || byte === TAB;

export class QuotedPrintableDecoder {
  #held: Buffer = Buffer.alloc(0);

  /** Holds back an ending whose meaning depends on what follows: white space, a CR, or an unfinished escape. */
  write(chunk: Buffer): Buffer {
    const bytes = Buffer.concat([this.#held, chunk]);
    let cut = bytes.at(-1) === CR ? bytes.length - 1 : bytes.length;
    while (isPadding(bytes[cut - 1]) && bytes.length - cut < LONGEST_PADDING) cut--;
    if (bytes[cut - 1] === EQUALS) cut--;
    else if (cut === bytes.length && bytes[cut - 2] === EQUALS && bytes[cut - 1] !== LF) cut -= 2;
    this.#held = Buffer.from(bytes.subarray(cut));
    return decodeInPlace(bytes.subarray(0, cut), false);
  }

  end(): Buffer {
    return decodeInPlace(this.#held, true);
  }
}

function decodeInPlace(bytes: Buffer, isLast: boolean): Buffer {
  const { length } = bytes;
  let written = 0;
  for (let at = 0; at < length;) {
    const byte = bytes[at++]!;
    if (byte !== EQUALS && byte !== SPACE && byte !== TAB) {
      bytes[written++] = byte;
      continue;
    }
    const value =
      byte === EQUALS && at + 1 < length ? (HEX_VALUES[bytes[at]!]! << 4) | HEX_VALUES[bytes[at + 1]!]! : -1;
    if (value >= 0) {
      bytes[written++] = value;
      at += 2;
      continue;
    }
    // White space at the end of a line is padding, and an `=` before it is a soft line break.
    let next = at;
    while (next < length && isPadding(bytes[next])) next++;
    const lineEnd = lineEndAt(bytes, next);
    if (lineEnd > 0 || (next === length && isLast)) {
      at = byte === EQUALS ? next + lineEnd : next;
    } else {
      bytes[written++] = byte;
      while (at < next) bytes[written++] = bytes[at++]!;
    }
  }
  return bytes.subarray(0, written);
}

function lineEndAt(bytes: Buffer, at: number): number {
  if (bytes[at] === LF) return 1;
  return bytes[at] === CR && bytes[at + 1] === LF ? 2 : 0;
}
