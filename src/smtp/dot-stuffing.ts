const [LF, DOT] = [10, 46];
const ONE_DOT = Buffer.from('.');
const DOT_AFTER_LINE_END = Buffer.from('\n.');

/** Doubles a dot that starts a line (RFC 5321 §4.5.2), over any number of chunks. */
export class DotStuffer {
  #isAtLineStart = true;

  /** Returns `chunk` itself when there is nothing to do. */
  stuff(chunk: Buffer): Buffer {
    if (chunk.length === 0) return chunk;
    const pieces: Buffer[] = this.#isAtLineStart && chunk[0] === DOT ? [ONE_DOT] : [];
    this.#isAtLineStart = chunk[chunk.length - 1] === LF;
    let start = 0;
    // The search for one byte is far quicker, and settles it for base64.
    for (
      let at = chunk.includes(DOT) ? chunk.indexOf(DOT_AFTER_LINE_END) : -1;
      at >= 0;
      at = chunk.indexOf(DOT_AFTER_LINE_END, start)
    ) {
      pieces.push(chunk.subarray(start, at + 2));
      start = at + 1;
    }
    return pieces.length === 0 ? chunk : Buffer.concat([...pieces, chunk.subarray(start)]);
  }
}
