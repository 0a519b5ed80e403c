const UNPRINTABLE = /[\u007f-\u009f\u200b\u200e\u200f\u2028-\u202e\u2066-\u2069\ufeff]/g;

/** Users' text for an error message: short, quoted, and unable to forge a log line or drive a terminal. */
export function quote(text: string, maxLength = 80): string {
  const shown = text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
  return JSON.stringify(shown).replace(UNPRINTABLE, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

// An error's advice names options, and the same option is `allowPartial: true` in code and `--allow-partial` on the
// command line. A Phrase keeps those names as data, so that each caller can word them for its own users.

/** A place in a message that names an option, or gives advice that only fits some callers. */
export interface Term {
  /** The option's path, such as `tls.ca`, or else a name for the advice. */
  name: string;
  /** The value to give the option, if the advice has one. */
  value?: string;
  /** How it reads for somebody who calls the library. */
  inCode: string;
}

export type Wording = string | Phrase;

/** Text with terms in it. As a string, it is the wording for code. */
export class Phrase {
  readonly parts: readonly (string | Term)[];

  constructor(parts: readonly (string | Term)[]) {
    this.parts = parts;
  }

  /** Returns a copy in which `reword` has replaced the terms for which it gives a wording. */
  with(reword: (term: Term) => Wording | undefined): Phrase {
    return new Phrase(this.parts.flatMap((part) => (typeof part === 'string' ? part : partsOf(reword(part) ?? part))));
  }

  toString(): string {
    return this.parts.map((part) => (typeof part === 'string' ? part : part.inCode)).join('');
  }
}

/**
 * A template literal that keeps the terms of what it is given.
 *
 * @example
 * phrase`The server wants TLS: use ${term('security', "security: 'starttls'", 'starttls')}.`
 */
export function phrase(texts: TemplateStringsArray, ...values: (Wording | number)[]): Phrase {
  return new Phrase(texts.flatMap((text, at) => [text, ...partsOf(values[at] ?? '')]));
}

export function term(name: string, inCode = name, value?: string): Phrase {
  return new Phrase([{ name, inCode, value }]);
}

/** Like `Array.join`, but it keeps terms and leaves out what is missing. */
export function joinPhrases(wordings: readonly (Wording | false | undefined)[], separator = ' '): Phrase {
  const present = wordings.filter((wording): wording is Wording => Boolean(wording));
  return new Phrase(present.flatMap((wording, at) => [at > 0 ? separator : '', ...partsOf(wording)]));
}

function partsOf(value: Wording | Term | number): readonly (string | Term)[] {
  return value instanceof Phrase ? value.parts : [typeof value === 'number' ? String(value) : value];
}
