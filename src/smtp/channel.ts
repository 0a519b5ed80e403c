import type { Duplex } from 'node:stream';
import { SMTPChannel } from 'smtp-channel';

interface ChannelEvents {
  onData(chunk: Buffer): void;
  /** May be called more than once. */
  onEnd(error?: Error): void;
}

/** Starts a socket and calls `onReady`, never synchronously, once it can carry SMTP. */
export type SocketOpener = (onReady: () => void) => Duplex;

const doNothing = (): void => {};

/**
 * smtp-channel for dialling, the TLS upgrade and closing. Its own `write()` and reply handling are bypassed: they cannot
 * pipeline, hang on a bare `250` and carry plaintext across STARTTLS. Its `timeout` stays 0, or it writes QUIT into a body.
 * Its promises never settle after some failures, so the caller races them with `onEnd`.
 *
 * @internal Or the published types would need those of smtp-channel.
 */
export class Channel extends SMTPChannel {
  readonly #events: ChannelEvents;
  /** The plain socket, then the TLS socket on top of it. */
  readonly #sockets: Duplex[] = [];
  #open!: SocketOpener;
  #onDialled = doNothing;

  constructor(events: ChannelEvents) {
    super({ timeout: 0 });
    this.#events = events;
    this.on('error', (error: Error) => events.onEnd(error));
    this.on('end', () => events.onEnd());
  }

  get socket(): Duplex {
    return this.#sockets.at(-1)!;
  }

  dial(open: SocketOpener): Promise<void> {
    this.#open = open;
    return this.connect();
  }

  upgrade(open: SocketOpener): Promise<void> {
    this.#open = open;
    return this.negotiateTLS();
  }

  destroy(): void {
    this.close().catch(doNothing);
    for (const socket of this.#sockets) socket.destroy();
  }

  protected override _createSocket({ socket: plain }: { socket?: Duplex }, onConnect: () => void): Duplex {
    // The base class has just taken all listeners off it.
    if (plain) this.#watchErrors(plain);
    const socket = this.#open(() => {
      if (socket.destroyed) return this.#events.onEnd();
      // The base class would decode the stream, which breaks TLS on top of it, and a caller's Duplex has no setTimeout.
      Object.assign(socket, { setEncoding: doNothing, setTimeout: doNothing });
      onConnect();
      for (const name of ['setEncoding', 'setTimeout']) Reflect.deleteProperty(socket, name);
      socket.resume();
      this.#onDialled();
    });
    this.#sockets.push(socket);
    this.#watchErrors(socket).once('close', () => this.#events.onEnd());
    return socket;
  }

  protected override _resolveCommand({ resolve }: { resolve: () => void }): void {
    this.#onDialled = resolve;
  }

  protected override _onReceive(chunk: Buffer | Uint8Array | string): void {
    // A caller's stream may be in object mode, as some from Duplex.from are.
    this.#events.onData(Buffer.isBuffer(chunk) ? chunk : Buffer.from(chunk));
  }

  #watchErrors(socket: Duplex): Duplex {
    return socket.on('error', (error: Error) => this.#events.onEnd(error));
  }
}
