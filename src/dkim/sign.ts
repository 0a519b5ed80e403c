import { createHash, type KeyObject, sign as signBytes } from 'node:crypto';
import { promisify } from 'node:util';
import type { Content } from '../content/content.js';
import { type HeaderField, splitFields, valueOf } from '../content/header-fields.js';
import { MailError } from '../errors/mail-error.js';
import { BodyHash } from './body-hash.js';
import type { SigningKey } from './keys.js';

// RFC 6376 §5.4.1, with both unsubscribe fields (RFC 8058 §4) and Gmail's Feedback-ID.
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
  // RFC 8463 §3: Ed25519 signs the digest of the fields, not the fields.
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

/** RFC 6376 §3.4.2. Not `trim()`, which would take byte 0xA0 of a UTF-8 character for a space. */
function relaxed(field: HeaderField): string {
  return `${field.name}:${valueOf(field)
    .replace(/[ \t]+/g, ' ')
    .replace(/^ | $/g, '')}`;
}
