// Signs a composed message with DKIM (RFC 6376), so that receivers can tell that it comes from its domain. This file
// hashes the body and the header fields, and keys.ts reads the options and the private keys.
import { createHash, type KeyObject, sign as signBytes } from 'node:crypto';
import { promisify } from 'node:util';
import { MailError } from '../errors/mail-error.js';
import { type Content, oncePerShared } from '../wire/content.js';
import { type HeaderField, splitFields, valueOf } from '../wire/lines.js';
import type { SigningKey } from './keys.js';

// We sign the fields that RFC 6376 §5.4.1 advises, both unsubscribe fields (RFC 8058 §4) and Gmail's Feedback-ID.
const SIGNED_FIELDS = new Set(
  `from sender reply-to to cc subject date message-id in-reply-to references mime-version content-type content-transfer-encoding
   content-id content-description content-disposition resent-date resent-from resent-sender resent-to resent-cc resent-message-id
   list-id list-help list-unsubscribe list-unsubscribe-post list-subscribe list-post list-owner list-archive feedback-id`.split(
    /\s+/,
  ),
);

const signOffThread = promisify(signBytes);

/** Puts one relaxed/relaxed signature for each key on top of a message whose first segment is its header. */
export async function sign(content: Content, keys: readonly SigningKey[]): Promise<Content> {
  if (keys.length === 0) return content;
  const fields = splitFields(content.segments[0] as Buffer);
  if (!fields.some(({ name }) => name === 'from'))
    throw new MailError('INVALID_MESSAGE', 'DKIM cannot sign a message that has no From header.');
  const bodyHash = await hashBody(content);
  const signatures = Buffer.from(
    (await Promise.all(keys.map((key) => signatureField(fields, bodyHash, key)))).join(''),
    'latin1',
  );
  return { ...content, segments: [signatures, ...content.segments], size: content.size + signatures.length };
}

/** The `b=` value over `signed`, in the order of `h=`, and the signature field itself with an empty `b=` (RFC 6376 §3.7). */
export async function signFields(
  signed: readonly HeaderField[],
  unsignedField: string,
  privateKey: KeyObject,
): Promise<string> {
  const data = Buffer.from(
    [...signed, { name: 'dkim-signature', raw: unsignedField }].map(relaxed).join('\r\n'),
    'latin1',
  );
  // Ed25519 signs the digest of the fields, not the fields themselves (RFC 8463 §3).
  const signature =
    privateKey.asymmetricKeyType === 'rsa'
      ? await signOffThread('sha256', data, privateKey)
      : await signOffThread(null, createHash('sha256').update(data).digest(), privateKey);
  return signature.toString('base64');
}

async function hashBody({ segments }: Content): Promise<string> {
  const hash = new BodyHash();
  for (const [index, segment] of segments.slice(1).entries()) {
    // The empty line that ends the header starts the first of these segments.
    if (Buffer.isBuffer(segment)) hash.update(index === 0 ? segment.subarray(2) : segment);
    else for await (const chunk of segment.read()) hash.update(chunk);
  }
  return hash.digest();
}

async function signatureField(fields: readonly HeaderField[], bodyHash: string, key: SigningKey): Promise<string> {
  // RFC 6376 §5.4.2: fields of one name are signed from the bottom up. Absent ones are not listed, since a relay may add them.
  const signed = fields.filter(({ name }) => SIGNED_FIELDS.has(name) && !key.skipHeaders.includes(name)).reverse();
  // One From more than there are, so that adding another breaks the signature (RFC 6376 §8.15).
  const names = [...signed.map(({ name }) => name), 'from'].join(':');
  const unsignedField = [
    `DKIM-Signature: v=1; a=${key.privateKey.asymmetricKeyType}-sha256; c=relaxed/relaxed;`,
    `d=${key.domain}; s=${key.selector}; t=${Math.floor(Date.now() / 1000)};`,
    `h=${names.replace(/(.{45}[^:]*:)/g, '$1\r\n ')};`,
    `bh=${bodyHash};`,
    'b=',
  ].join('\r\n ');
  const signature = await signFields(signed, unsignedField, key.privateKey);
  return `${unsignedField}${signature.replace(/.{72}(?=.)/g, '$&\r\n ')}\r\n`;
}

/** Returns a field's relaxed form (RFC 6376 §3.4.2). `trim()` would take byte 0xA0 of a UTF-8 character for a space. */
function relaxed(field: HeaderField): string {
  return `${field.name}:${valueOf(field)
    .replace(/[ \t]+/g, ' ')
    .replace(/^ | $/g, '')}`;
}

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
