import { share } from '../content/shared-segments.js';
import { encodeQuotedPrintable, SOFT_BREAK } from '../encoding/quoted-printable.js';
import { canonicalBytes } from '../message/body.js';
import { type MimePart, textPart } from '../message/leaf-parts.js';
import { BoundedCache } from './bounded-cache.js';
import type { Merged } from './merged.js';

/** A shorter piece is encoded with the values around it, which costs less than a segment of its own. */
const MIN_SHARED_LENGTH = 200;
const CACHE_CHARACTERS = 16_000_000;
/** Half of a CRLF or of a surrogate pair, which means something else alone. */
const UNFINISHED = /[\r\ud800-\udbff]/;

/** Makes quoted-printable parts whose long pieces of template text are encoded once, and shared by all readers. */
export class PartSplicer {
  readonly #encoded = new BoundedCache<Buffer>(CACHE_CHARACTERS);
  readonly #empty: MimePart;

  constructor(contentType: string) {
    this.#empty = textPart(contentType, { content: '', encoding: 'quoted-printable' });
  }

  partOf(merged: Merged): MimePart {
    const body: Buffer[] = [];
    let personal = '';
    for (const piece of merged) {
      const isShared = typeof piece === 'string' && piece.length >= MIN_SHARED_LENGTH;
      if (!isShared || UNFINISHED.test(piece.at(-1)!) || UNFINISHED.test(personal.at(-1) ?? '')) {
        personal += String(piece);
        continue;
      }
      if (personal !== '') body.push(encode(personal));
      body.push(this.#shared(piece));
      personal = '';
    }
    if (personal !== '') body.push(encode(personal));
    const last = body.pop();
    return { ...this.#empty, body: last ? [...body, withoutSoftBreak(last)] : [] };
  }

  #shared(piece: string): Buffer {
    const known = this.#encoded.get(piece);
    if (known) return known;
    const bytes = share(encode(piece));
    return this.#encoded.set(piece, bytes, bytes.length);
  }
}

/** Ends with a line end, so that whatever comes next starts a line of its own. */
function encode(content: string): Buffer {
  const encoded = encodeQuotedPrintable(canonicalBytes({ content }));
  return Buffer.from(encoded.endsWith('\n') ? encoded : encoded + SOFT_BREAK, 'latin1');
}

function withoutSoftBreak(bytes: Buffer): Buffer {
  const end = bytes.length - SOFT_BREAK.length;
  return end >= 0 && bytes.toString('latin1', end) === SOFT_BREAK ? bytes.subarray(0, end) : bytes;
}
