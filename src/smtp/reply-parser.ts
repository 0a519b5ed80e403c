import { MailError, type Reply } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import { enforceLimit, LIMITS } from '../validation/limits.js';

/** Reply-line = Reply-code [ ( "-" / SP ) textstring ] CRLF (RFC 5321 §4.2). A bare LF also ends a line. */
const REPLY_LINE = /^[2-5]\d\d(?:[ -]|$)/;
/** A reply's text may start with an enhanced status code, such as 5.1.1 (RFC 2034 §4). */
const ENHANCED_CODE = /^[245]\.\d{1,3}\.\d{1,3}(?= |$)/;
/** A server's text ends up in logs and on terminals. */
const CONTROL = /[\0-\x08\x0a-\x1f\x7f-\x9f]/g;

/** Turns a server's bytes into replies, however they are cut into chunks. */
export class ReplyParser {
  readonly #onLine: ((line: string) => void) | undefined;
  #unfinishedLine: Buffer[] = [];
  #lines: string[] = [];
  #bytes = 0;

  constructor(onLine?: (line: string) => void) {
    this.#onLine = onLine;
  }

  get isMidReply(): boolean {
    return this.#lines.length > 0 || this.#unfinishedLine.length > 0;
  }

  /** Yields the replies that `chunk` completes, and throws at the first line that is none. */
  *feed(chunk: Buffer): Generator<Reply> {
    for (let start = 0; start < chunk.length;) {
      const lineFeed = chunk.indexOf(10, start);
      const end = lineFeed < 0 ? chunk.length : lineFeed + 1;
      this.#bytes += end - start;
      enforceLimit("The size of the server's reply in bytes", this.#bytes, LIMITS.replyBytes, 'Check host and port.');
      if (lineFeed < 0) this.#unfinishedLine.push(Buffer.from(chunk.subarray(start)));
      else {
        const line = printable(this.#finishLine(chunk, start, lineFeed));
        try {
          const reply = this.#readLine(line);
          if (reply) yield reply;
        } finally {
          // Only after the reply has been taken, so that nothing the listener does can undo a 250.
          this.#onLine?.(line);
        }
      }
      start = end;
    }
  }

  #finishLine(chunk: Buffer, start: number, end: number): string {
    if (this.#unfinishedLine.length === 0) return chunk.toString('utf8', start, end);
    return Buffer.concat([...this.#unfinishedLine.splice(0), chunk.subarray(start, end)]).toString();
  }

  #readLine(line: string): Reply | undefined {
    // Some servers follow their greeting with an empty line. It still counts toward the size of the next reply.
    if (this.#lines.length === 0 && line.trim() === '') return undefined;
    // Postfix's postscreen begins a greeting, tests the client, and may then refuse it.
    if (this.#lines[0]?.startsWith('220') && /^[45]21/.test(line)) this.#lines = [];
    if (!REPLY_LINE.test(line) || !line.startsWith(this.#lines[0]?.slice(0, 3) ?? '')) throw new NotAReply(line);
    if (line[3] === '-') return void this.#lines.push(line);
    this.#bytes = 0;
    const leading = this.#lines;
    this.#lines = [];
    return toReply(leading, line);
  }
}

/** Keeps the line out of the message, so that whoever reports it can first take secrets out. */
export class NotAReply extends Error {
  readonly #line: string;

  constructor(line: string) {
    super('Not an SMTP reply');
    this.#line = line;
  }

  toMailError(server: string, scrub: (text: string) => string): MailError {
    const message = `${server} sent ${quote(scrub(this.#line))}, which is not an SMTP reply.`;
    return new MailError('PROTOCOL_VIOLATION', message, { retryable: true });
  }
}

function printable(line: string): string {
  return (line.endsWith('\r') ? line.slice(0, -1) : line).replace(CONTROL, '\ufffd');
}

function toReply(leading: readonly string[], last: string): Reply {
  const first = leading[0] ?? last;
  const enhancedCode = first[4] === first[0] ? ENHANCED_CODE.exec(first.slice(4))?.[0] : undefined;
  let text = '';
  for (const line of leading) text += `${textOf(line, enhancedCode)}\n`;
  return { code: Number(first.slice(0, 3)), enhancedCode, text: text + textOf(last, enhancedCode) };
}

function textOf(line: string, enhancedCode: string | undefined): string {
  return enhancedCode ? line.slice(4).replace(ENHANCED_CODE, '').trimStart() : line.slice(4);
}
