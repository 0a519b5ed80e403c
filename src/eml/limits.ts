import { type Phrase, phrase, term } from '../errors/wording.js';
import { readInput } from '../validation/input.js';
import { enforceLimit, LIMITS } from '../validation/limits.js';

/** Past any of these, parsing stops with `LIMIT_EXCEEDED`. */
export interface EmlLimits {
  /** How deep a part may lie below the root, attached messages included. 50 by default, and 500 at most. */
  maxDepth?: number;
  /** The parts of the whole tree, containers included. 5,000 by default. */
  maxParts?: number;
  /** The header of any one part. 1 MiB by default. All headers together may have 16 times as much. */
  maxHeaderBytes?: number;
}

// The tree is walked by recursion.
const DEEPEST = 500;
const ALL_HEADERS_FACTOR = 16;

/** What one message has used of its limits, over all the messages attached to it. */
export class LimitTracker {
  readonly #limits: Required<EmlLimits>;
  #parts = 0;
  #headerBytes = 0;
  #heldBytes = 0;

  constructor(limits: unknown = {}) {
    const shape = { known: ['maxDepth', 'maxParts', 'maxHeaderBytes'] };
    this.#limits = readInput('INVALID_OPTIONS', 'limits', limits, shape, (input) => ({
      maxDepth: input.integer('maxDepth', 0, DEEPEST) ?? 50,
      maxParts: input.cap('maxParts') ?? 5000,
      maxHeaderBytes: input.integer('maxHeaderBytes', 1, 256 * LIMITS.headerBytes) ?? LIMITS.headerBytes,
    }));
  }

  addPart(depth: number): void {
    enforceLimit('The depth of a part', depth, this.#limits.maxDepth, advice('maxDepth'));
    enforceLimit('The number of parts read', ++this.#parts, this.#limits.maxParts, advice('maxParts'));
  }

  /** For a header that is still growing. */
  checkHeader(bytes: number): void {
    enforceLimit('The number of bytes read of a header', bytes, this.#limits.maxHeaderBytes, advice('maxHeaderBytes'));
  }

  addHeader(bytes: number): void {
    const limit = this.#limits.maxHeaderBytes * ALL_HEADERS_FACTOR;
    enforceLimit('The number of bytes in all headers', (this.#headerBytes += bytes), limit, advice('maxHeaderBytes'));
  }

  /** For bytes that parsing must bring into memory. */
  hold(bytes: number): void {
    const fix = 'A larger message must be a plain file given to readEml, with no encoded message attached.';
    enforceLimit('The number of bytes to hold in memory', (this.#heldBytes += bytes), LIMITS.messageBytes, fix);
  }
}

function advice(name: keyof EmlLimits): Phrase {
  return phrase`If you trust the message, ${term('eml.limit', `raise ${name}`)}.`;
}
