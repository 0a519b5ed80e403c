// One socket to a server. It writes commands, hands each reply to the command that is waiting for it, and fails all
// that wait when the socket closes or a deadline passes.
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Deferred, deferred } from '../async/abort.js';
import { formatReply, MailError, type Reply, toMailError } from '../errors/mail-error.js';
import { Channel, type SocketOpener } from './channel.js';
import { sessionEnded } from './failures.js';
import type { ConnectionSettings, TraceEntry } from './options.js';
import { serverNameOf } from './server-name.js';
import { NotAReply, ReplyParser } from './reply-parser.js';
import { explainSocketError, type Phase } from './socket-errors.js';

interface AwaitedReply extends Omit<Deferred<Reply>, 'promise'> {
  what: string;
  timeoutMs: number;
}

export interface CommandOptions {
  /** Stands for the line in the trace and in errors. */
  shownAs?: string;
  timeoutMs?: number;
}

const doNothing = (): void => {};

/** A socket with one permanent reader that feeds a queue of awaited replies. Any failure destroys it for good. */
export class Connection {
  readonly transcript: Transcript;
  /** Error messages name the server by this, which is `host:port`. */
  readonly server: string;
  readonly #settings: ConnectionSettings;
  readonly #isBackground: boolean;
  readonly #channel = new Channel({ onData: (chunk) => this.#read(chunk), onEnd: (error) => this.#end(error) });
  readonly #parser = new ReplyParser((line) => this.transcript.record('received', line));
  readonly #awaited: AwaitedReply[] = [];
  readonly #replyDeadline: Deadline;
  readonly #destroyed = deferred<MailError>();
  #interruptWork: ((error: MailError) => void) | undefined;
  #phase: Phase = 'dial';
  #failure: MailError | undefined;
  #hasRefused = false;

  /** A background connection does not keep the process alive. */
  constructor(settings: ConnectionSettings, isBackground: boolean) {
    this.#settings = settings;
    this.#isBackground = isBackground;
    this.#replyDeadline = new Deadline(!isBackground);
    this.transcript = new Transcript(settings.trace);
    this.server = serverNameOf(settings);
  }

  /** Why the connection is out of use, if it is. */
  get failure(): MailError | undefined {
    return this.#failure;
  }

  /** Whether the server has answered any command with a 4xx or 5xx. */
  get hasRefused(): boolean {
    return this.#hasRefused;
  }

  get destroyed(): Promise<MailError> {
    return this.#destroyed.promise;
  }

  /** A new signal that fires when the connection is destroyed, for work that is done only on its behalf. */
  get signal(): AbortSignal {
    const aborter = new AbortController();
    void this.destroyed.then(() => aborter.abort());
    return aborter.signal;
  }

  get isEncrypted(): boolean {
    return this.#channel.isSecure();
  }

  get socket(): Duplex {
    return this.#channel.socket;
  }

  get isMidReply(): boolean {
    return this.#parser.isMidReply;
  }

  async dial(open: SocketOpener): Promise<void> {
    await this.#openSocket('the connection to open', () => this.#channel.dial(open));
  }

  async upgrade(open: SocketOpener): Promise<void> {
    this.#phase = 'tls';
    await this.#openSocket('the TLS handshake', () => this.#channel.upgrade(open));
  }

  /** Takes the next place in the queue of replies. Its timer starts when it heads the queue. */
  expect(what: string, timeoutMs: number): Promise<Reply> {
    const { promise, resolve, reject } = deferred<Reply>();
    // Replies to pipelined commands are not all looked at once one has failed.
    promise.catch(doNothing);
    if (this.#failure) reject(this.#failure);
    else if (this.#awaited.push({ resolve, reject, what, timeoutMs }) === 1) this.startWaiting();
    return promise;
  }

  /** The greeting takes its place before any byte can come. Its timer waits for `startWaiting`. */
  expectGreeting(): Promise<Reply> {
    const greeting = this.expect('the greeting', this.#settings.connectMs);
    this.#replyDeadline.stop();
    return greeting;
  }

  command(line: string, { shownAs = line, timeoutMs }: CommandOptions = {}): Promise<Reply> {
    const reply = this.expect(`the reply to ${shownAs.split(' ', 1)[0]}`, timeoutMs ?? this.#settings.commandMs);
    this.write(`${line}\r\n`, shownAs);
    return reply;
  }

  write(data: string | Buffer, shownAs?: string): void {
    if (this.#failure) return;
    if (shownAs !== undefined) this.transcript.record('sent', shownAs);
    try {
      this.socket.write(data);
    } catch (error) {
      // A socket never throws here, but a caller's stream may.
      this.#end(error);
    }
  }

  /** Resolves when the system has taken the bytes. */
  writeAndDrain(bytes: Buffer): Promise<void> {
    const write = (): Promise<void> =>
      new Promise<void>((resolve, reject) =>
        this.socket.write(bytes, (error) => (error ? reject(error) : resolve())),
      ).catch((error: unknown) => this.#end(error));
    return this.within('room to upload the message', this.#settings.commandMs, write);
  }

  /** Everything that `writeAll` writes goes out together. */
  inOneWrite<T>(writeAll: () => T): T {
    const { socket } = this;
    socket.cork();
    try {
      return writeAll();
    } finally {
      try {
        socket.uncork();
      } catch (error) {
        this.#end(error);
      }
    }
  }

  /** Waits for one piece of work that is not a reply, no longer than `timeoutMs` or than the connection lives. */
  async within<T>(what: string, timeoutMs: number, work: () => T | Promise<T>): Promise<T> {
    this.throwIfDestroyed();
    const deadline = new Deadline(!this.#isBackground);
    deadline.start(timeoutMs, () => this.#timeOut(what, timeoutMs));
    try {
      return await new Promise<T>((resolve, reject) => {
        this.#interruptWork = reject;
        Promise.resolve(work()).then(resolve, reject);
      });
    } finally {
      deadline.stop();
      this.#interruptWork = undefined;
    }
  }

  /** Each read of `source` must finish within the time of a command. */
  async *eachWithin<T>(what: string, source: AsyncGenerator<T>): AsyncGenerator<T> {
    const read = (): Promise<IteratorResult<T>> => this.within(what, this.#settings.commandMs, () => source.next());
    try {
      for (let next = await read(); !next.done; next = await read()) yield next.value;
    } finally {
      // This is not awaited, since a source that is stuck in a read would hold it for ever.
      source.return(undefined).catch(doNothing);
    }
  }

  throwIfDestroyed(): void {
    if (this.#failure) throw this.#failure;
  }

  /** Destroys the socket and fails whatever waits on it. Only the first reason counts. */
  destroy(reason?: MailError): void {
    if (this.#failure) return;
    const failure = (this.#failure = reason ?? new MailError('CLOSED', `The connection to ${this.server} is closed.`));
    this.#replyDeadline.stop();
    this.#channel.destroy();
    this.#interruptWork?.(failure);
    for (const awaited of this.#awaited.splice(0)) awaited.reject(failure);
    this.#destroyed.resolve(failure);
  }

  async #openSocket(what: string, open: () => Promise<void>): Promise<void> {
    try {
      await this.within(what, this.#settings.connectMs, open);
    } catch (error) {
      this.#end(error);
    }
    this.throwIfDestroyed();
    this.#phase = 'open';
    if (!(this.socket instanceof Socket)) return;
    this.socket.setNoDelay(true);
    if (this.#isBackground) this.socket.unref();
  }

  #read(chunk: Buffer): void {
    let hasAdvanced = false;
    try {
      for (const reply of this.#parser.feed(chunk)) {
        const awaited = this.#awaited.shift();
        awaited?.resolve(reply);
        // RFC 5321 §3.8: 421 may answer anything, and the server then closes.
        if (!awaited || reply.code === 421) return this.destroy(this.#unasked(reply));
        if (reply.code >= 400) this.#hasRefused = true;
        hasAdvanced = true;
      }
      if (hasAdvanced) this.startWaiting();
    } catch (error) {
      this.destroy(
        error instanceof NotAReply
          ? error.toMailError(this.server, this.transcript.scrub)
          : toMailError(error, 'PROTOCOL_VIOLATION', `Cannot read from ${this.server}`),
      );
    }
  }

  #unasked(received: Reply): MailError {
    const reply = { ...received, text: this.transcript.scrub(received.text) };
    return reply.code >= 400
      ? sessionEnded(this, reply)
      : new MailError('PROTOCOL_VIOLATION', `${this.server} spoke out of turn: ${formatReply(reply)}`, {
          retryable: true,
        });
  }

  /** Starts the timer of the reply that heads the queue. */
  startWaiting(): void {
    const [head] = this.#awaited;
    if (head) this.#replyDeadline.start(head.timeoutMs, () => this.#timeOut(head.what, head.timeoutMs));
    else this.#replyDeadline.stop();
  }

  #timeOut(what: string, timeoutMs: number): void {
    const message = `Timed out after ${timeoutMs} ms at ${this.server}, waiting for ${what}.`;
    this.destroy(new MailError('TIMEOUT', message, { retryable: true }));
  }

  #end(error: unknown): void {
    if (!this.#failure) this.destroy(explainSocketError(error, this.#phase, this.#settings, this.#awaited[0]?.what));
  }
}

/** One restartable time limit. */
export class Deadline {
  readonly #keepsProcessAlive: boolean;
  #timer: NodeJS.Timeout | undefined;

  constructor(keepsProcessAlive: boolean) {
    this.#keepsProcessAlive = keepsProcessAlive;
  }

  start(ms: number, onExpiry: () => void): void {
    clearTimeout(this.#timer);
    // Timers run before sockets are read, so after a busy spell the answer may be waiting. It gets one more turn.
    const timer = setTimeout(() => setImmediate(() => this.#timer === timer && onExpiry()), ms);
    this.#timer = this.#keepsProcessAlive ? timer : timer.unref();
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}

export const HIDDEN = '[hidden]';

/** SCRAM's challenges are enough to try passwords offline, and others may repeat a token in base64. */
const CHALLENGE = /^(334[ -]).+/s;

let connectionCount = 0;

/** What one connection says and hears, for the `trace` option and for errors, without secrets. */
class Transcript {
  readonly #connection = ++connectionCount;
  readonly #trace: ((entry: TraceEntry) => void) | undefined;
  #secrets: string[] = [];

  constructor(trace: ((entry: TraceEntry) => void) | undefined) {
    this.#trace = trace;
  }

  /** Some servers repeat a login that they refuse. */
  hide(...secrets: string[]): void {
    this.#secrets = [...this.#secrets, ...secrets.filter(Boolean)].sort((a, b) => b.length - a.length);
  }

  /** After the login, a short password would only garble innocent replies. */
  stopHiding(): void {
    this.#secrets = [];
  }

  readonly scrub = (text: string): string =>
    this.#secrets.reduce((scrubbed, secret) => scrubbed.replaceAll(secret, HIDDEN), text);

  record(direction: TraceEntry['direction'], line: string): void {
    if (!this.#trace) return;
    try {
      const shown = direction === 'received' ? this.scrub(line).replace(CHALLENGE, `$1${HIDDEN}`) : line;
      const result: unknown = this.#trace({ connection: this.#connection, direction, line: shown });
      if (result) Promise.resolve(result).catch(() => {});
    } catch {
      // A broken logger must not decide the fate of a message.
    }
  }
}
