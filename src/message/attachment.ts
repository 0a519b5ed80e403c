import { basename, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { isUint8Array } from 'node:util/types';
import { base64Size, decodeBase64 } from '../encoding/base64.js';
import { charsetLabel, encodeText } from '../encoding/charset.js';
import { MailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/wording.js';
import { type Input, insteadOf, Invalid, isRecord, readInput } from '../validation/input.js';
import { enforceMessageSize } from '../wire/ready-message.js';
import { type ByteSource, openSource, readWhole, snapshotOf } from './byte-source.js';
import { readContentType, typeOfFile } from './content-type.js';
import { readForeignId, readOneLine } from './header-values.js';

interface AttachmentOptions {
  filename?: string;
  /** By default it follows from the file name. */
  contentType?: string;
  /** Makes it inline: the HTML shows it with `<img src="cid:…">`. */
  cid?: string;
}

/** An attachment in memory. For a file, see `Attachment.fromFile`. */
export interface AttachmentInit extends AttachmentOptions {
  content: string | Uint8Array | Blob;
  /** Says that `content` is base64 text of the bytes. */
  encoding?: 'base64';
}

const CONSTRUCTING = Symbol('Attachment');
const OPTIONS = ['filename', 'contentType', 'cid'];
const FOREIGN = {
  path: term('attachment.path', 'plain data never reads a file: use Attachment.fromFile(path)'),
  href: 'plain data never reads a URL: fetch it and pass "content"',
  contentDisposition: 'an attachment with a "cid" is inline',
};

/**
 * A file to attach. It is read when the message is sent, and streamed if it is large.
 *
 * @example
 * attachments: [Attachment.fromFile('invoice.pdf'), Attachment.fromFile('logo.png', { cid: 'logo' })]
 */
export class Attachment {
  readonly filename: string | undefined;
  readonly contentType: string;
  readonly cid: string | undefined;
  readonly #source: ByteSource;

  private constructor(permit: symbol, source: ByteSource, { filename, contentType, cid }: AttachmentOptions) {
    if (permit !== CONSTRUCTING)
      throw new MailError('INVALID_MESSAGE', 'Use Attachment.fromFile(path), or a plain { filename, content }.');
    this.filename = filename;
    this.contentType = contentType ?? typeOfFile(filename) ?? 'application/octet-stream';
    this.cid = cid;
    this.#source = source;
    Object.freeze(this);
  }

  static fromFile(path: string | URL, options: AttachmentOptions = {}): Attachment {
    return readInput('INVALID_MESSAGE', 'attachment', options, { known: OPTIONS }, (input) => {
      const file = input.attempt('path', path, readPath) ?? '';
      const {
        filename = input.attempt('filename', basename(file), readOneLine),
        contentType = typeOfFile(filename) ?? typeOfFile(file),
        cid,
      } = readOptions(input);
      return new Attachment(CONSTRUCTING, file, { filename, contentType, cid });
    });
  }

  /** @internal */
  static read(parent: Input, value: unknown, name: string): Attachment | undefined {
    if (value instanceof Attachment) return value;
    const input = parent.nested(name, value, { known: [...OPTIONS, 'content', 'encoding'], foreign: FOREIGN });
    if (!input) return undefined;
    input.require('content');
    const [content, encoding] = [input.raw('content'), input.oneOf('encoding', ['base64'])];
    const options = readOptions(input);
    const charset = /;\s*charset="?([^";]+)/i.exec(options.contentType ?? '')?.[1];
    const source = input.parse('content', () => readContent(content, encoding, charset));
    if (content instanceof Blob) {
      options.filename ??=
        'name' in content ? input.attempt('filename', String(content.name), readOneLine) || undefined : undefined;
      options.contentType ??= content.type ? input.attempt('contentType', content.type, readContentType) : undefined;
    } else if (typeof content === 'string' && !encoding) {
      const type = options.contentType ?? typeOfFile(options.filename) ?? 'text/plain';
      options.contentType = type.startsWith('text/') && charset === undefined ? `${type}; charset=utf-8` : type;
    }
    return source === undefined ? undefined : new Attachment(CONSTRUCTING, source, options);
  }

  /** @internal */
  get source(): ByteSource {
    return this.#source;
  }

  /** @internal */
  async inlined(): Promise<Attachment> {
    if (Buffer.isBuffer(this.#source)) return this;
    const opened = await openSource(this.#source);
    enforceMessageSize(opened.size);
    return new Attachment(CONSTRUCTING, await readWhole(opened), this);
  }
}

function readOptions(input: Input): AttachmentOptions {
  return {
    filename: input.parseString('filename', readOneLine) || undefined,
    contentType: input.parseString('contentType', readContentType),
    cid: input.parseString('cid', readCid),
  };
}

function readCid(text: string): string {
  if (/^cid:/i.test(text)) throw new Invalid('must not start with "cid:", which belongs in the HTML alone');
  return readForeignId(text).slice(1, -1);
}

function readPath(path: unknown): string {
  const text = typeof path === 'string' || path instanceof URL ? String(path) : '';
  if (/^https?:\/\//i.test(text)) throw new Invalid('must be a local file; fetch a URL and pass "content"');
  try {
    if (text !== '') return path instanceof URL || text.startsWith('file://') ? fileURLToPath(text) : resolve(text);
  } catch {
    // It is not the URL of a local file.
  }
  throw new Invalid('must be a path or a file: URL');
}

function readContent(content: unknown, encoding: 'base64' | undefined, charset = 'utf-8'): ByteSource {
  if (typeof content === 'string') {
    enforceMessageSize(content.length);
    const bytes = encoding ? decodeBase64(content) : encodeText(content, charsetLabel(charset));
    if (!bytes) throw new Invalid('is not base64; remove any "data:…," prefix, or leave out "encoding"');
    return bytes;
  }
  if (encoding) throw new Invalid('must be a string when encoding is \'base64\'; for bytes, leave out "encoding"');
  if (content instanceof Blob) return content;
  if (isUint8Array(content)) {
    enforceMessageSize(base64Size(content.length));
    return snapshotOf(content);
  }
  const isStream = isRecord(content) && (Symbol.asyncIterator in content || content instanceof Response);
  const choices = phrase`a string${term('codeOnly', ', a Uint8Array, a Blob (await response.blob()) or Attachment.fromFile(path)')}`;
  throw new Invalid(
    isStream
      ? phrase`a stream can be read only once, and a retry needs it again; pass ${choices}`
      : phrase`must be ${choices}${insteadOf(content)}`,
  );
}
