import type { Wording } from '../errors/wording.js';

/** Something that `Newsletter.check` has found. */
export interface Finding {
  /** After an error, the newsletter should not be sent. */
  level: 'error' | 'warning';
  /** It starts with the place, which says whether `line` is of a template or of the list. */
  message: string;
  line?: number;
}

const wordings = new WeakMap<Finding, Wording>();

/** The message with its options as terms, so that the command line can word them as flags. */
export function wordingOf(finding: Finding): Wording {
  return wordings.get(finding) ?? finding.message;
}

/** Collects the findings of one check. */
export class Findings {
  readonly #all: Finding[] = [];

  add(level: Finding['level'], wording: Wording, line?: number): void {
    const finding: Finding = { level, message: String(wording), ...(line !== undefined && { line }) };
    wordings.set(finding, wording);
    this.#all.push(finding);
  }

  /** The errors come first. */
  list(): Finding[] {
    return this.#all.toSorted((a, b) => a.level.localeCompare(b.level));
  }
}
