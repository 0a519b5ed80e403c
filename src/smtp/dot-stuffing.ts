import { oncePerShared } from '../content/shared-segments.js';

const [LF, DOT] = [10, 46];
const ONE_DOT = Buffer.from('.');
const DOT_AFTER_LINE_END = Buffer.from('\n.');

const stuffShared = oncePerShared(stuffInside);
/** A template's text often goes on with a full stop after a value. */
const stuffSharedWithFirstDot = oncePerShared(stuffWithFirstDot);

/** Doubles a dot that starts a line (RFC 5321 §4.5.2), over any number of chunks. */
export class DotStuffer {
  #isAtLineStart = true;

  /** Returns `chunk` itself when there is nothing to do. */
  stuff(chunk: Buffer): Buffer {
    if (chunk.length === 0) return chunk;
    const startsWithDot = this.#isAtLineStart && chunk[0] === DOT;
    this.#isAtLineStart = chunk[chunk.length - 1] === LF;
    if (startsWithDot) return stuffSharedWithFirstDot(chunk) ?? stuffWithFirstDot(chunk);
    return stuffShared(chunk) ?? stuffInside(chunk);
  }
}

function stuffWithFirstDot(chunk: Buffer): Buffer {
  return Buffer.concat([ONE_DOT, stuffInside(chunk)]);
}

function stuffInside(chunk: Buffer): Buffer {
  // The search for one byte is far quicker, and settles it for base64.
  if (!chunk.includes(DOT)) return chunk;
  const pieces: Buffer[] = [];
  let start = 0;
  for (let at = chunk.indexOf(DOT_AFTER_LINE_END); at >= 0; at = chunk.indexOf(DOT_AFTER_LINE_END, start)) {
    pieces.push(chunk.subarray(start, at + 2));
    start = at + 1;
  }
  return pieces.length === 0 ? chunk : Buffer.concat([...pieces, chunk.subarray(start)]);
}
