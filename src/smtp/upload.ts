import { setImmediate as nextTurn } from 'node:timers/promises';
import { chunksOf, type Content, sizeOf } from '../content/content.js';
import { MailError, type Reply } from '../errors/mail-error.js';
import type { Connection } from './connection.js';
import { DotStuffer } from './dot-stuffing.js';

/** Held back until the commit point, and the size of each write before it. */
const SLICE_BYTES = 64 * 1024;

/** A message's content on its way out, after DATA or as one `BDAT LAST` chunk (RFC 3030). */
export class Upload {
  readonly #connection: Connection;
  readonly #content: Content;
  readonly #stuffer: DotStuffer | undefined;
  #tail: readonly Buffer[] | undefined;
  #hasBegun = false;

  constructor(connection: Connection, content: Content, usesChunking: boolean) {
    this.#connection = connection;
    this.#content = content;
    this.#stuffer = usesChunking ? undefined : new DotStuffer();
  }

  /** From here on the server reads content, so only closing the connection cancels. */
  get hasBegun(): boolean {
    return this.#hasBegun;
  }

  /** Writes nothing, so it can use the wait for the server. A small message is all tail, and quicker as one piece. */
  getReady(): void {
    const { segments, size } = this.#content;
    if (size <= SLICE_BYTES && segments.every((segment) => Buffer.isBuffer(segment)))
      this.#tail ??= [this.#stuff(Buffer.concat(segments, size))];
  }

  /** Writes all but the end of the content, and reads that end, so that `commit` has nothing left that can fail. */
  async sendAllButTail(): Promise<void> {
    this.getReady();
    if (this.#tail) return;
    const { segments } = this.#content;
    if (!segments.every((segment) => Buffer.isBuffer(segment))) return this.#streamAllButTail();
    // Before cutting, since a shared segment is stuffed only once.
    const pieces = segments.map((each) => this.#stuff(each));
    const [head, tail] = cutAt(pieces, sizeOf(pieces) - SLICE_BYTES);
    for (let rest = head; rest.length > 0;) {
      const [slice, after] = cutAt(rest, SLICE_BYTES);
      await this.#drain(slice);
      rest = after;
    }
    this.#tail = tail;
  }

  async #streamAllButTail(): Promise<void> {
    const { segments, size } = this.#content;
    const tailStart = Math.max(0, size - SLICE_BYTES);
    const tail: Buffer[] = [];
    let position = 0;
    for await (const chunk of this.#connection.eachWithin('an attachment to be read', chunksOf(segments))) {
      const cut = Math.min(chunk.length, Math.max(0, tailStart - position));
      position += chunk.length;
      if (position > size) break;
      for (let at = 0; at < cut; at += SLICE_BYTES)
        await this.#drain([this.#stuff(chunk.subarray(at, Math.min(cut, at + SLICE_BYTES)))]);
      // A file's chunks are reused.
      if (cut < chunk.length) tail.push(this.#stuff(Buffer.from(chunk.subarray(cut))));
    }
    if (position !== size) throw new MailError('FILE_UNREADABLE', 'An attachment changed while it was being sent.');
    this.#tail = tail;
  }

  /** The commit point. Resolves to the server's verdict. */
  commit(timeoutMs: number): Promise<Reply> {
    const connection = this.#connection;
    const verdict = connection.expect('the verdict on the message', timeoutMs);
    connection.inOneFlight(() => {
      this.#begin();
      for (const bytes of this.#tail!) connection.write(bytes);
      if (this.#stuffer) connection.write('.\r\n', '.');
    });
    return verdict;
  }

  async #drain(pieces: Buffer[]): Promise<void> {
    // A server that refuses in mid-upload then closes. Its reply must be read before a write fails and discards it.
    if (this.#hasBegun) await nextTurn();
    await this.#connection.inOneFlight(() => {
      this.#begin();
      for (const bytes of pieces.slice(0, -1)) this.#connection.write(bytes);
      return this.#connection.writeAndDrain(pieces.at(-1)!);
    });
  }

  #begin(): void {
    if (this.#hasBegun) return;
    this.#hasBegun = true;
    const { size } = this.#content;
    if (!this.#stuffer) this.#connection.write(`BDAT ${size} LAST\r\n`, `BDAT ${size} LAST`);
    this.#connection.transcript.record('sent', `[${size} bytes of message]`);
  }

  #stuff(bytes: Buffer): Buffer {
    return this.#stuffer?.stuff(bytes) ?? bytes;
  }
}

/** The first `count` bytes and the rest, without copying. */
function cutAt(pieces: readonly Buffer[], count: number): [Buffer[], Buffer[]] {
  let [whole, left] = [0, count];
  while (whole < pieces.length && pieces[whole]!.length < left) left -= pieces[whole++]!.length;
  const [before, split, after] = [pieces.slice(0, whole), pieces[whole], pieces.slice(whole + 1)];
  if (split) before.push(split.subarray(0, left));
  if (split && left < split.length) after.unshift(split.subarray(left));
  return [before, after];
}
