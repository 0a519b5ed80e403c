// RFC 2045 §6.7, in one pass over the bytes. libqp's decoder makes several over a string, which is most of a parse.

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
