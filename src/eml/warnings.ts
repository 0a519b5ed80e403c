const MAX_WARNINGS = 100;

/** Reports a guess, as a sentence. */
export type Warn = (message: string) => void;

/** The guesses made about one message, each told once. */
export class Warnings {
  readonly #messages = new Set<string>();

  readonly add: Warn = (message) => {
    this.#messages.add(this.#messages.size < MAX_WARNINGS ? message : 'Further warnings were left out.');
  };

  list(): string[] {
    return [...this.#messages];
  }
}
