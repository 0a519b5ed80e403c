import { QuotedPrintableDecoder } from './quoted-printable.js';
import type { Source } from './source.js';
import type { Warn } from './warnings.js';

type Chunks = ReturnType<Source['read']>;

/** Undoes a Content-Transfer-Encoding. The chunks that it yields belong to the caller. */
export function decodeTransfer(chunks: Chunks, encoding: string, warn: Warn = () => {}): AsyncGenerator<Buffer> {
  if (encoding === 'base64') return fromBase64(chunks, warn);
  return encoding === 'quoted-printable' ? fromQuotedPrintable(chunks) : copies(chunks);
}

async function* copies(chunks: Chunks): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) yield Buffer.from(chunk);
}

/** RFC 2045 §6.8. Some senders pad every line, and Node stops at the first `=`, so each padded run is decoded alone. */
async function* fromBase64(chunks: Chunks, warn: Warn): AsyncGenerator<Buffer> {
  let held = '';
  for await (const chunk of chunks) {
    let text = held + chunk.toString('latin1').replace(/[ \t\r\n]+/g, '');
    if (/[^A-Za-z\d+/=]/.test(text)) {
      warn('A base64 part holds other characters; they were skipped, and its content may be damaged.');
      text = text.replace(/[^A-Za-z\d+/=]+/g, '');
    }
    const runs = text.includes('=') ? text.split(/=+/) : [text];
    const last = runs.pop()!;
    const whole = last.length - (last.length % 4);
    held = last.slice(whole);
    const decoded = [...runs, last.slice(0, whole)].map((run) => Buffer.from(run, 'base64'));
    yield decoded.length === 1 ? decoded[0]! : Buffer.concat(decoded);
  }
  if (held === '') return;
  warn('A base64 part ends without its padding; it may have been cut short.');
  yield Buffer.from(held, 'base64');
}

async function* fromQuotedPrintable(chunks: Chunks): AsyncGenerator<Buffer> {
  const decoder = new QuotedPrintableDecoder();
  for await (const chunk of chunks) yield decoder.write(chunk);
  yield decoder.end();
}
