// Reads .eml files. splitter.ts finds where each MIME part lies in the bytes, tree.ts reads the parts' fields, and
// parsed-email.ts picks the bodies and attachments. part.ts decodes content only when it is asked for. Sloppy mail
// gives warnings, not errors, and limits.ts bounds the time and memory that a hostile file can take.
import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { isUint8Array } from 'node:util/types';
import { fileUnreadable, MailError, toMailError } from '../errors/mail-error.js';
import { asBuffer, isBinary } from '../wire/content.js';
import { HEAD_BYTES, inspectHead } from './file-kinds.js';
import { LimitTracker, type EmlLimits } from './limits.js';
import { type ParsedEmail, toParsedEmail } from './parsed-email.js';
import { fileSource, gather, memorySource, type Source } from './source.js';
import { type Span, Splitter } from './splitter.js';
import { buildMessage } from './tree.js';
import { Warnings } from './warnings.js';

/** A file up to this size is read once and kept. */
const LARGEST_KEPT_FILE = 4 * 1024 * 1024;

/**
 * Parses a message that is in memory or comes from a stream. Bytes are not copied, so leave them unchanged.
 *
 * @example
 * const email = await parseEml(bytes);
 * console.log(email.from?.address, email.subject, email.text);
 */
export async function parseEml(
  source: Uint8Array | ArrayBuffer | string | AsyncIterable<Uint8Array>,
  limits?: EmlLimits,
): Promise<ParsedEmail> {
  const parser = new Parser(limits);
  if (typeof source === 'string') return parser.fromBytes(Buffer.from(source), true);
  if (isBinary(source)) return parser.fromBytes(asBuffer(source));
  if (Symbol.asyncIterator in Object(source)) return parser.fromStream(source);
  throw new MailError('INVALID_INPUT', 'parseEml takes a Uint8Array, a string or a stream. For a path, use readEml.');
}

/**
 * Parses a file. The attachments of a large one stay on disk, so keep it in place while you read them.
 *
 * @example
 * const { attachments } = await readEml('invoice.eml');
 * await pipeline(attachments[0].stream(), createWriteStream('invoice.pdf'));
 */
export async function readEml(path: string | URL, limits?: EmlLimits): Promise<ParsedEmail> {
  const parser = new Parser(limits);
  if (!(path instanceof URL) && (typeof path !== 'string' || path.includes('\n'))) {
    throw new MailError('INVALID_INPUT', 'readEml takes a path or a file: URL. For the message itself, use parseEml.');
  }
  try {
    const absolute = path instanceof URL ? fileURLToPath(path) : resolve(path);
    const stats = await stat(absolute);
    if (stats.isFile() && stats.size > LARGEST_KEPT_FILE) {
      return await parser.fromFile(fileSource(absolute, stats), stats.size);
    }
    return await parser.fromStream(createReadStream(absolute), (error) => fileUnreadable(path, error));
  } catch (error) {
    throw fileUnreadable(path, error);
  }
}

/** One message's way from its source to a `ParsedEmail`. */
class Parser {
  readonly #limitTracker: LimitTracker;
  readonly #warnings = new Warnings();
  readonly #splitter: Splitter;

  constructor(limits: unknown) {
    this.#limitTracker = new LimitTracker(limits);
    this.#splitter = new Splitter(this.#limitTracker, this.#warnings.add, 0);
  }

  fromBytes(original: Buffer, isUnicode = false): Promise<ParsedEmail> {
    const conversion = inspectHead(original, this.#warnings.add);
    if (conversion) this.#limitTracker.hold(original.length);
    const bytes = conversion?.convert(original) ?? original;
    this.#splitter.write(bytes);
    const source = memorySource(bytes, isUnicode || conversion?.isUnicode);
    return this.#finish(this.#splitter.end(), source, conversion && original);
  }

  async fromFile(source: Source, size: number): Promise<ParsedEmail> {
    if (this.#needsConversion(await gather(source.read(0, HEAD_BYTES), HEAD_BYTES))) {
      this.#limitTracker.hold(size);
      return this.fromBytes(await gather(source.read(0, size), size));
    }
    for await (const chunk of source.read(0, size)) this.#splitter.write(chunk);
    return this.#finish(this.#splitter.end(), source);
  }

  /** Splits while it reads, so that a stream is refused as soon as it passes a limit. */
  async fromStream(stream: AsyncIterable<unknown>, explain = streamFailure): Promise<ParsedEmail> {
    const chunks: Buffer[] = [];
    let size = 0;
    let isSplitting: boolean | undefined;
    try {
      for await (const chunk of stream) {
        if (!isUint8Array(chunk)) {
          throw new MailError('INVALID_INPUT', 'The stream must give bytes. Open it without an encoding.');
        }
        this.#limitTracker.hold(chunk.length);
        // A copy, since a stream may use its buffer again.
        chunks.push(Buffer.from(chunk));
        size += chunk.length;
        if (isSplitting) this.#splitter.write(chunks.at(-1)!);
        if (isSplitting !== undefined || size < HEAD_BYTES) continue;
        const head = Buffer.concat(chunks);
        isSplitting = !this.#needsConversion(head);
        if (isSplitting) this.#splitter.write(head);
      }
    } catch (error) {
      throw explain(error);
    }
    const bytes = Buffer.concat(chunks.splice(0));
    return isSplitting ? this.#finish(this.#splitter.end(), memorySource(bytes)) : this.fromBytes(bytes);
  }

  #needsConversion(head: Buffer): boolean {
    return inspectHead(head, this.#warnings.add) !== undefined;
  }

  async #finish(root: Span, source: Source, original?: Buffer): Promise<ParsedEmail> {
    const tree = await buildMessage(root, source, { limitTracker: this.#limitTracker, warn: this.#warnings.add });
    return toParsedEmail({ ...tree, original }, this.#warnings);
  }
}

function streamFailure(error: unknown): MailError {
  return toMailError(error, 'FILE_UNREADABLE', 'Cannot read the stream');
}
