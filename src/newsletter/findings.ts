import { phrase, type Wording } from '../errors/wording.js';

/** Something that `Newsletter.check` has found. */
export interface Finding {
  /** After an error, the newsletter should not be sent. */
  level: 'error' | 'warning';
  /** It starts with the place, which says whether `line` is of a template or of the list. */
  message: string;
  line?: number;
}

/** A line of a template or of the list. Rows that come from no file are counted instead. */
export interface Place {
  name: string;
  line?: number;
}

const wordings = new WeakMap<Finding, Wording>();

/** The message with its options as terms, so that the command line can word them as flags. */
export function wordingOf(finding: Finding): Wording {
  return wordings.get(finding) ?? finding.message;
}

export function inTemplate(template: string, line: number | undefined): Place {
  return { name: line === undefined ? `The ${template} template` : `Line ${line} of the ${template} template`, line };
}

/** A list may have the same fault in a million rows, so only the first few of each kind are kept. */
const MAX_OF_A_KIND = 10;

/** Collects the findings of one check. */
export class Findings {
  readonly #all: Finding[] = [];
  readonly #kinds = new Map<string, { level: Finding['level']; count: number }>();

  add(level: Finding['level'], place: Place | undefined, problem: Wording): void {
    const wording = place ? phrase`${place.name}: ${problem}` : problem;
    const finding: Finding = {
      level,
      message: String(wording),
      ...(place?.line !== undefined && { line: place.line }),
    };
    wordings.set(finding, wording);
    this.#all.push(finding);
  }

  /** Adds the fault of one row. `kind` finishes the sentence "12 more rows have …". */
  addOfRow(level: Finding['level'], kind: string, place: Place, problem: Wording): void {
    const seen = this.#kinds.get(kind) ?? { level, count: 0 };
    this.#kinds.set(kind, seen);
    if (++seen.count <= MAX_OF_A_KIND) this.add(level, place, problem);
  }

  /** The errors come first. */
  list(): Finding[] {
    const all = [...this.#all];
    for (const [kind, { level, count }] of this.#kinds) {
      const more = count - MAX_OF_A_KIND;
      const rows = more === 1 ? 'row of the list has' : 'rows of the list have';
      if (more > 0) all.push({ level, message: `${more} more ${rows} ${kind}.` });
    }
    return ['error', 'warning'].flatMap((wanted) => all.filter(({ level }) => level === wanted));
  }
}
