import { createHash } from 'node:crypto';
import { oncePerShared } from '../content/shared-segments.js';

const [TAB, LF, CR, SPACE] = [9, 10, 13, 32];
const SLICE_BYTES = 64 * 1024;

/** The SHA-256 of a CRLF body in relaxed form (RFC 6376 §3.4.4). How the body is cut into chunks does not matter. */
export class BodyHash {
  readonly #hash = createHash('sha256');
  /** White space and line ends are owed until text follows, since they vanish at the end of a line or of the body. */
  #owesSpace = false;
  #owedLineEnds = 0;
  #isEmpty = true;

  /** Shared by all hashes: each use of it is synchronous. */
  static readonly #scratch = Buffer.allocUnsafe(SLICE_BYTES + 1);

  /** Whole lines owe nothing to what follows them, so their relaxed form can be kept. */
  static readonly #reduceShared = oncePerShared((lines) =>
    lines.at(-1) === LF ? new BodyHash().#reduceSpace(lines, Buffer.allocUnsafe(lines.length)) : undefined,
  );

  update(chunk: Buffer): void {
    const reduced = this.#owesSpace ? undefined : BodyHash.#reduceShared(chunk);
    if (reduced) return this.#hashLines(reduced);
    for (let at = 0; at < chunk.length; at += SLICE_BYTES) {
      const slice = chunk.subarray(at, at + SLICE_BYTES);
      // Base64, which is most of any large message, has no white space to reduce.
      const hasSpace = this.#owesSpace || slice.includes(SPACE) || slice.includes(TAB);
      this.#hashLines(hasSpace ? this.#reduceSpace(slice, BodyHash.#scratch) : slice);
    }
  }

  digest(): string {
    return this.#hash.update(this.#isEmpty ? '' : '\r\n').digest('base64');
  }

  #hashLines(lines: Buffer): void {
    let endOfText = lines.length;
    while (endOfText > 0 && (lines[endOfText - 1] === LF || lines[endOfText - 1] === CR)) endOfText--;
    if (endOfText > 0) {
      // Counted in bytes, so that a CRLF may be split between slices.
      if (this.#owedLineEnds > 0) this.#hash.update(Buffer.allocUnsafe(this.#owedLineEnds).fill('\r\n'));
      this.#hash.update(lines.subarray(0, endOfText));
      [this.#owedLineEnds, this.#isEmpty] = [0, false];
    }
    this.#owedLineEnds += lines.length - endOfText;
  }

  #reduceSpace(slice: Buffer, output: Buffer): Buffer {
    let length = 0;
    let owesSpace = this.#owesSpace;
    for (let at = 0; at < slice.length; at++) {
      const byte = slice[at]!;
      if (byte === SPACE || byte === TAB) {
        owesSpace = true;
        continue;
      }
      if (owesSpace && byte !== CR) output[length++] = SPACE;
      owesSpace = false;
      output[length++] = byte;
    }
    this.#owesSpace = owesSpace;
    return output.subarray(0, length);
  }
}
