import { createHash } from 'node:crypto';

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

  update(chunk: Buffer): void {
    for (let at = 0; at < chunk.length; at += SLICE_BYTES) this.#updateSlice(chunk.subarray(at, at + SLICE_BYTES));
  }

  digest(): string {
    return this.#hash.update(this.#isEmpty ? '' : '\r\n').digest('base64');
  }

  #updateSlice(slice: Buffer): void {
    const output = BodyHash.#scratch;
    let [length, endOfText, owesSpace] = [0, 0, this.#owesSpace];
    for (let at = 0; at < slice.length; at++) {
      const byte = slice[at]!;
      if (byte === SPACE || byte === TAB) owesSpace = true;
      else if (byte === CR || byte === LF) {
        owesSpace = false;
        output[length++] = byte;
      } else {
        if (owesSpace) output[length++] = SPACE;
        owesSpace = false;
        output[length++] = byte;
        endOfText = length;
      }
    }
    this.#owesSpace = owesSpace;
    if (endOfText > 0) {
      // Counted in bytes, so that a CRLF may be split between slices.
      this.#hash.update(Buffer.alloc(this.#owedLineEnds, '\r\n')).update(output.subarray(0, endOfText));
      [this.#owedLineEnds, this.#isEmpty] = [0, false];
    }
    this.#owedLineEnds += length - endOfText;
  }
}
