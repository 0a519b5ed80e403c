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
