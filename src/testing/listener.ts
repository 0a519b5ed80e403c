import { once } from 'node:events';
import type { AddressInfo, Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import type { SMTPServer, SMTPServerOptions, SMTPServerSession } from 'smtp-server';
import { MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';
import { MAX_DELAY_MS } from '../validation/input.js';
import { loadPeer } from '../validation/optional-peer.js';
import type { FailureManner, Failures } from './failures.js';
import { type ReceivedMessages, receive } from './received-messages.js';

export const HOST = '127.0.0.1';
const CLIENT_CLOSE_MS = 1000;

export interface ListenerSettings {
  security: 'starttls' | 'tls' | 'none';
  auth: { user: string; password: string } | undefined;
  port: number;
  key: string;
  cert: string;
}

type Answer = (refusal?: Error) => void;

/** smtp-server, wired to an inbox and to the failures that a test ordered. */
export class Listener {
  connectionCount = 0;
  readonly #server: SMTPServer;
  readonly #inbox: ReceivedMessages;
  readonly #failures: Failures;
  readonly #offersTls: boolean;
  /** The outermost socket of each connection, by the client's port. */
  readonly #sockets = new Map<number | undefined, Socket>();
  /** We keep each envelope's recipients, as smtp-server keeps only the last of those that differ in letter case. */
  readonly #recipients = new WeakMap<object, Set<string>>();

  static async start(settings: ListenerSettings, inbox: ReceivedMessages, failures: Failures): Promise<Listener> {
    const peer = await loadPeer(() => import('smtp-server'), 'TestServer', 'npm install --save-dev smtp-server');
    const listener = new Listener(peer.SMTPServer, settings, inbox, failures);
    try {
      await once(listener.#server.listen(settings.port, HOST), 'listening');
    } catch (cause) {
      const reason = systemCodeOf(cause) === 'EADDRINUSE' ? 'it is in use' : messageOf(cause);
      const message = `The test server cannot listen on port ${settings.port}: ${reason}. Leave port out to get a free one.`;
      throw new MailError('CONNECTION_FAILED', message, { cause });
    }
    return listener;
  }

  private constructor(
    Server: typeof SMTPServer,
    settings: ListenerSettings,
    inbox: ReceivedMessages,
    failures: Failures,
  ) {
    const { security, auth, key, cert } = settings;
    this.#inbox = inbox;
    this.#failures = failures;
    this.#offersTls = security !== 'none';
    this.#server = new Server({
      name: 'localhost',
      key,
      cert,
      secure: security === 'tls',
      disabledCommands: [...(security === 'none' ? ['STARTTLS'] : []), ...(auth ? [] : ['AUTH'])],
      disableReverseLookup: true,
      hideDSN: false,
      hideREQUIRETLS: false,
      // A hang, or a pause in a debugger, lasts until the client gives up.
      socketTimeout: MAX_DELAY_MS,
      ...this.#handlers(auth),
    });
    // A client that resets or refuses the certificate is an 'error' here, which unheard would end the process.
    this.#server.on('error', () => {});
    this.#server.server.on('connection', (socket) => {
      this.connectionCount++;
      this.#track(socket.remotePort, socket);
    });
  }

  get port(): number {
    return (this.#server.server.address() as AddressInfo).port;
  }

  /**
   * Node 20 crashes when smtp-server's socket is destroyed in the middle of a TLS handshake, which its own `close()` can do.
   * So a connection that may be there is only ended, and its client closes it.
   */
  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.#server.server.close(resolve));
    for (const socket of this.#sockets.values()) {
      if (socket instanceof TLSSocket || !this.#offersTls) socket.destroy();
      else socket.end();
    }
    const lastResort = setTimeout(() => this.#sockets.forEach((socket) => socket.destroy()), CLIENT_CLOSE_MS);
    await closed;
    clearTimeout(lastResort);
  }

  #track(port: number | undefined, socket: Socket): void {
    this.#sockets.set(port, socket);
    socket.on('error', () => {});
    socket.once('close', () => this.#sockets.get(port) === socket && this.#sockets.delete(port));
  }

  #handlers(auth: ListenerSettings['auth']): SMTPServerOptions {
    const failures = this.#failures;
    return {
      onSecure: (socket, session, proceed) => {
        this.#track(session.remotePort, socket);
        proceed();
      },
      onConnect: (session, answer) => this.#respond(session, failures.take('connect'), answer),
      onAuth: ({ username, password }, session, answer) => {
        const isKnown = username === auth?.user && password === auth?.password;
        const failure = failures.take('auth') ?? (isKnown ? undefined : { code: 535, text: '5.7.8 Wrong login' });
        this.#respond(session, failure, (refusal) => (refusal ? answer(refusal) : answer(null, { user: username })));
      },
      onMailFrom: (_sender, session, answer) => this.#respond(session, failures.take('mail'), answer),
      onRcptTo: ({ address }, session, answer) => {
        const { envelope } = session;
        const failure = failures.take('rcpt', [address]);
        if (!failure)
          this.#recipients.set(envelope, (this.#recipients.get(envelope) ?? new Set<string>()).add(address));
        this.#respond(session, failure, answer);
      },
      onData: (stream, session, answer) => {
        const chunks: Buffer[] = [];
        stream.on('data', (chunk: Buffer) => chunks.push(chunk));
        stream.once('end', () => void this.#store(session, Buffer.concat(chunks), answer));
      },
    };
  }

  async #store(session: SMTPServerSession, raw: Buffer, answer: Answer): Promise<void> {
    const { mailFrom } = session.envelope;
    const envelope = { from: mailFrom ? mailFrom.address : '', to: [...this.#recipients.get(session.envelope)!] };
    const failure = this.#failures.take('data', envelope.to);
    if (failure) return this.#respond(session, failure, answer);
    this.#inbox.add(await receive(envelope, raw));
    this.#respond(session, this.#failures.take('stored', envelope.to), answer);
  }

  /** smtp-server reads no further command until it has its answer, so what is pipelined behind a failure waits. */
  #respond(session: SMTPServerSession, failure: FailureManner | undefined, answer: Answer): void {
    if (failure === undefined) return answer();
    if (failure === 'hang') return;
    // Replies already written, such as the 250 for the message before, still reach the client.
    if (failure === 'drop') return this.#sockets.get(session.remotePort)?.destroySoon();
    answer(Object.assign(new Error(failure.text ?? 'Refused by failNext'), { responseCode: failure.code }));
  }
}
