import { isAscii } from 'node:buffer';
import { isUint8Array } from 'node:util/types';
import { MailError } from '../errors/mail-error.js';
import { enforceLimit, LIMITS } from '../validation/limits.js';
import { asBuffer, type Content, type Segment, sizeOf } from './content.js';
import { CrlfConverter, LineInspector } from './lines.js';

const SLICE_BYTES = 1024 * 1024;
const CRLF = Buffer.from('\r\n');

/** A message that somebody else composed. `body` starts with the empty line, if there is one. */
interface ReadyMessage {
  header: Buffer;
  body: Buffer;
}

/** Copies a caller's message with CRLF line ends and a final CRLF (RFC 5321 §4.1.1.4), or says why SMTP cannot carry it. */
export function readReadyMessage(eml: unknown): ReadyMessage {
  if (typeof eml !== 'string' && !isUint8Array(eml)) {
    throw new MailError(
      'INVALID_MESSAGE',
      'A ready message must be a string or a Uint8Array. Read a stream or file into one first.',
    );
  }
  enforceMessageSize(eml.length);
  const source = typeof eml === 'string' ? Buffer.from(eml) : asBuffer(eml);
  if (/^(fffe|feff)/.test(source.toString('hex', 0, 2)))
    throw new MailError('INVALID_MESSAGE', 'This message is in UTF-16, which mail cannot carry. Save it as UTF-8.');
  const lines = withCrlf(source);
  const bytes = lines.at(-1) === 10 ? lines : Buffer.concat([lines, CRLF]);

  const emptyLine = bytes.indexOf('\r\n\r\n');
  const bodyStart = emptyLine < 0 ? bytes.length : emptyLine + 2;
  const [header, body] = [bytes.subarray(0, bodyStart), bytes.subarray(bodyStart)];
  const inspector = new LineInspector();
  refuseProblem(inspector.inspect(header), 'Shorten or fold that header field, or write it as encoded words.');
  refuseProblem(inspector.inspect(body), 'Encode that part as quoted-printable or base64.');
  return { header, body };
}

function refuseProblem({ problem }: LineInspector, fix: string): void {
  if (problem) throw new MailError('INVALID_MESSAGE', `SMTP cannot carry this message: ${problem}. ${fix}`);
}

/** A copy with CRLF line ends, made in slices, because the whole may not fit in a string. */
export function withCrlf(bytes: Buffer): Buffer {
  const converter = new CrlfConverter();
  function* slices(): Generator<Buffer> {
    for (let at = 0; at < bytes.length; at += SLICE_BYTES)
      yield converter.convert(bytes.subarray(at, at + SLICE_BYTES));
  }
  return joinWithinLimit(slices());
}

/** Stops asking for slices as soon as they are too large for a message. */
export function joinWithinLimit(slices: Iterable<Buffer>): Buffer {
  const all: Buffer[] = [];
  let size = 0;
  for (const slice of slices) {
    enforceMessageSize((size += slice.length));
    all.push(slice);
  }
  return all.length === 1 ? all[0]! : Buffer.concat(all, size);
}

/** Joins a header and a body, which starts with the empty line, within the limits on size. */
export function toContent(header: Buffer, body: readonly Segment[], has8BitBody: boolean): Content {
  enforceHeaderSize(header.length);
  const size = header.length + sizeOf(body);
  enforceMessageSize(size);
  return { segments: [header, ...body], size, has8BitBody, hasUtf8Header: !isAscii(header) };
}

export function enforceHeaderSize(bytes: number): void {
  enforceLimit(
    'The size of the header in bytes',
    bytes,
    LIMITS.headerBytes,
    'Shorten its fields, or move recipients to bcc.',
  );
}

export function enforceMessageSize(bytes: number): void {
  enforceLimit('The size of the message in bytes', bytes, LIMITS.messageBytes, 'Send a link to large files instead.');
}
