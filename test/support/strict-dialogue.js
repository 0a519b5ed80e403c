import { once } from 'node:events';
import { TLSSocket } from 'node:tls';
import { SocketReader } from './socket-reader.js';

const EXTENSION_OF_PARAMETER = {
  SIZE: 'SIZE',
  BODY: '8BITMIME',
  SMTPUTF8: 'SMTPUTF8',
  RET: 'DSN',
  ENVID: 'DSN',
  NOTIFY: 'DSN',
  ORCPT: 'DSN',
  REQUIRETLS: 'REQUIRETLS',
};
/** RFC 2920 §3.1: nothing may follow these until they are answered. */
const LAST_IN_FLIGHT = [
  'GREETING',
  'EHLO',
  'HELO',
  'STARTTLS',
  'AUTH',
  'RESPONSE',
  'DATA',
  'NOOP',
  'QUIT',
  'RSET',
  'LONE_DOT',
];
const OVER = Symbol('over');

/** One connection of a `StrictServer`. */
export class StrictDialogue {
  #server;
  #socket;
  #reader;
  #id;
  #isEncrypted;
  #offered = [];
  #envelope;
  /** A MAIL was sent whose transaction has neither ended nor been reset. */
  #needsReset = false;

  constructor(server, socket, id) {
    this.#server = server;
    this.#id = id;
    this.#use(socket);
  }

  async run() {
    try {
      await this.#step('GREETING', '220 strict.test ESMTP');
      for (;;) await this.#command(await this.#readCommand());
    } catch (error) {
      if (error !== OVER) this.#violation(`the test server failed: ${error.stack}`);
    }
  }

  #use(socket) {
    // A write that waits for a TLS handshake would keep the socket from closing by itself.
    this.#socket = socket
      .on('error', () => socket.destroy())
      .on('end', () => socket.writableLength > 0 && socket.destroy());
    this.#reader = new SocketReader(socket);
    this.#isEncrypted = socket instanceof TLSSocket;
  }

  #violation(text) {
    this.#server.violations.push(text);
  }

  #present(value) {
    if (value === undefined) throw OVER;
    return value;
  }

  async #readCommand() {
    const raw = this.#present(await this.#reader.line());
    if (!/^[^\r\n]*\r\n$/.test(raw)) this.#violation(`bare CR or LF in ${JSON.stringify(raw)}`);
    const line = Buffer.from(raw.replace(/\r?\n$/, ''), 'latin1').toString();
    this.#server.commands.push(line);
    return line;
  }

  /** Asks the script, acts, and resolves to the reply that was sent. */
  async #step(verb, usual, facts = {}) {
    const step = { verb, connection: this.#id, socket: this.#socket, encrypted: this.#isEncrypted, ...facts };
    const action = (await this.#server.decide(step)) ?? usual;
    if (action === undefined) return '';
    const mayBeFollowed = this.#offered.includes('PIPELINING') && !LAST_IN_FLIGHT.includes(verb);
    if (this.#reader.hasUnread && !mayBeFollowed && verb !== 'CONTENT')
      this.#violation(`bytes out of turn before the reply to ${verb}`);
    if (action === 'drop') this.#socket.destroy();
    else if (action === 'reset') this.#server.rawSocketOf(this.#id).resetAndDestroy();
    if (['drop', 'reset', 'hang'].includes(action)) throw OVER;
    const reply = action === 'garbage' ? '\x1b[2J* OK not SMTP' : (action.reply ?? action);
    this.#socket.write(`${reply}\r\n`);
    if (action.close || reply.startsWith('421') || verb === 'QUIT' || verb === 'CONTENT') this.#socket.end();
    if (this.#socket.writableEnded || action === 'garbage') throw OVER;
    return reply;
  }

  async #command(line) {
    const verb = line.split(/[ :]/)[0].toUpperCase();
    const usual = { HELO: '250 strict.test', NOOP: '250 2.0.0 ok', QUIT: '221 2.0.0 bye', RSET: '250 2.0.0 reset' }[
      verb
    ];
    if (verb === 'EHLO') return this.#hello(line);
    if (verb === 'STARTTLS') return this.#startTls(line);
    if (verb === 'AUTH') return this.#logIn(line);
    if (verb === 'MAIL') return this.#mail(line);
    if (verb === 'RCPT') return this.#recipient(line);
    if (verb === 'DATA') return this.#data(line);
    if (verb === 'BDAT') return this.#chunk(line);
    if (!usual) this.#violation(`unknown command ${JSON.stringify(line.slice(0, 60))}`);
    const reply = await this.#step(verb, usual ?? '500 5.5.2 what?', { line });
    if (verb === 'RSET' && reply[0] === '2') [this.#envelope, this.#needsReset] = [undefined, false];
  }

  async #hello(line) {
    const { extensions, security } = this.#server;
    const offered = security === 'starttls' && !this.#isEncrypted ? [...extensions, 'STARTTLS'] : extensions;
    const usual = ['strict.test', ...offered]
      .map((text, at) => `250${at === offered.length ? ' ' : '-'}${text}`)
      .join('\r\n');
    const reply = await this.#step('EHLO', usual, { line });
    this.#offered =
      reply[0] === '2' ? reply.split('\r\n').map((text) => text.slice(4).split(/[ =]/)[0].toUpperCase()) : [];
  }

  async #startTls(line) {
    if (!(await this.#step('STARTTLS', '220 2.0.0 go ahead', { line })).startsWith('220')) return;
    this.#reader.detach();
    this.#use(new TLSSocket(this.#socket, { isServer: true, ...this.#server.certificate }));
    await Promise.race([once(this.#socket, 'secure'), once(this.#socket, 'close')]).catch(() => {});
    this.#offered = [];
  }

  async #logIn(line) {
    let reply = await this.#step('AUTH', '235 2.7.0 welcome', { line });
    while (reply.startsWith('334'))
      reply = await this.#step('RESPONSE', '235 2.7.0 welcome', { line: await this.#readCommand() });
  }

  #readPath(line, pattern) {
    const [, address = '', rest = ''] = pattern.exec(line) ?? this.#violation(`malformed ${line}`) ?? [];
    const parameters = Object.fromEntries(
      rest
        .split(' ')
        .filter(Boolean)
        .map((word) => word.split('=').concat(true)),
    );
    for (const name of Object.keys(parameters)) {
      if (!this.#offered.includes(EXTENSION_OF_PARAMETER[name])) this.#violation(`${name} was not offered`);
    }
    return { address, parameters };
  }

  async #mail(line) {
    const { address, parameters } = this.#readPath(line, /^MAIL FROM:<(.*)>((?: \S+)*)$/);
    if (this.#needsReset) this.#violation('MAIL without RSET after an unfinished transaction');
    this.#needsReset = true;
    const reply = await this.#step('MAIL', this.#envelope ? '503 5.5.1 nested MAIL' : '250 2.1.0 ok', {
      line,
      address,
    });
    if (reply[0] === '2') this.#envelope = { from: address, to: [], parameters };
  }

  async #recipient(line) {
    const { address } = this.#readPath(line, /^RCPT TO:<(.+)>((?: \S+)*)$/);
    const envelope = this.#envelope;
    if (envelope && /[^ -~]/.test(address) && !envelope.parameters.SMTPUTF8)
      this.#violation('UTF-8 recipient without SMTPUTF8');
    const reply = await this.#step('RCPT', envelope ? '250 2.1.5 ok' : '503 5.5.1 MAIL first', {
      line,
      address,
      accepted: envelope?.to.length ?? 0,
    });
    if (reply[0] === '2') (this.#envelope ??= { from: 'an earlier sender', to: [], parameters: {} }).to.push(address);
  }

  async #data(line) {
    const hasRecipients = this.#envelope?.to.length > 0;
    const reply = await this.#step('DATA', hasRecipients ? '354 go ahead' : '554 5.5.1 no valid recipients', { line });
    if (!reply.startsWith('354')) return;
    if (hasRecipients) await this.#contentBegins();
    let text = '';
    for (let next; (next = this.#present(await this.#reader.line())) !== '.\r\n';) text += next.replace(/^\./, '');
    if (hasRecipients) return this.#store(text);
    if (text) this.#violation('content for nobody');
    this.#server.commands.push('.');
    await this.#step('LONE_DOT', '554 5.5.1 no valid recipients');
  }

  async #chunk(line) {
    const [, size] = /^BDAT (\d+) LAST$/.exec(line) ?? this.#violation(`unexpected ${line}`) ?? [];
    if (!this.#offered.includes('CHUNKING')) this.#violation('CHUNKING was not offered');
    if (!this.#envelope?.to.length) this.#violation('BDAT without an accepted recipient');
    await this.#contentBegins();
    await this.#store(this.#present(await this.#reader.bytes(Number(size))));
  }

  async #contentBegins() {
    if (!(await this.#reader.more())) throw OVER;
    await this.#step('CONTENT', undefined);
  }

  async #store(text) {
    const { from, to, parameters } = this.#envelope;
    [this.#envelope, this.#needsReset] = [undefined, false];
    if (/\r(?!\n)|(?<!\r)\n|\0/.test(text) || !text.endsWith('\r\n'))
      this.#violation('bare CR, bare LF or NUL in the content');
    if (text.split('\r\n').some((line) => line.length > 998)) this.#violation('a line over 998 octets');
    if (/[\x80-\xff]/.test(text) && !parameters.BODY && !parameters.SMTPUTF8 && !this.#server.takesUndeclared8Bit)
      this.#violation('undeclared 8-bit content');
    if (parameters.SIZE && Number(parameters.SIZE) !== text.length)
      this.#violation(`SIZE=${parameters.SIZE} for ${text.length} bytes`);
    const message = {
      from,
      to,
      parameters,
      connection: this.#id,
      raw: Buffer.from(text, 'latin1'),
      subject: /^Subject: (.*)/m.exec(text)?.[1],
    };
    if (await this.#step('END', undefined, { message })) return;
    this.#server.messages.push(message);
    await this.#step('STORED', '250 2.0.0 queued', { message });
  }
}
