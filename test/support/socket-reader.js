/** Reads lines and counted bytes from a socket, one character for each byte. Gives `undefined` once it has ended. */
export class SocketReader {
  #text = '';
  #hasEnded = false;
  #wake = () => {};
  #socket;
  #onData = (chunk) => {
    this.#text += chunk.toString('latin1');
    this.#wake();
  };

  constructor(socket) {
    this.#socket = socket;
    socket.on('data', this.#onData).on('close', () => {
      this.#hasEnded = true;
      this.#wake();
    });
  }

  get hasUnread() {
    return this.#text.length > 0;
  }

  detach() {
    this.#socket.off('data', this.#onData);
  }

  /** Resolves to whether there is something to read. */
  async more() {
    while (!this.hasUnread && !this.#hasEnded) await new Promise((resolve) => (this.#wake = resolve));
    return this.hasUnread;
  }

  /** With its line end. */
  async line() {
    let line = '';
    while (!line.endsWith('\n')) {
      if (!(await this.more())) return undefined;
      line += this.#take(this.#text.indexOf('\n') + 1 || Infinity);
    }
    return line;
  }

  async bytes(count) {
    let bytes = '';
    while (bytes.length < count) {
      if (!(await this.more())) return undefined;
      bytes += this.#take(count - bytes.length);
    }
    return bytes;
  }

  #take(count) {
    const taken = this.#text.slice(0, count);
    this.#text = this.#text.slice(taken.length);
    return taken;
  }
}
