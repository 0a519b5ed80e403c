import { quote } from '../errors/wording.js';
import type { SourceField } from './fields.js';
import type { Line } from './lines.js';
import type { Warn } from './warnings.js';

const FIELD_NAME = /^([!-9;-~]+)[ \t]*:/;
const BYTE_ORDER_MARK = /^\xef\xbb\xbf/;
const MAX_STRAY_LINES = 10;

/**
 * Collects the lines of one header. A stray line, which neither starts nor continues a field, is held back:
 * if a field follows, the sender folded badly; if none does, the sender left out the empty line before the body.
 */
export class HeaderReader {
  readonly fields: SourceField[] = [];
  /** When the header has ended, these lines are body. */
  strays: Line[] = [];
  startsLikeMbox = false;
  readonly #isMessage: boolean;
  readonly #isFile: boolean;
  readonly #warn: Warn;
  #lastLine: Line | undefined;

  constructor(owner: 'file' | 'attached message' | 'part', warn: Warn) {
    this.#isMessage = owner !== 'part';
    this.#isFile = owner === 'file';
    this.#warn = warn;
  }

  /** Takes a line, and says whether the header goes on. */
  add(line: Line): boolean {
    const isFirst = this.fields.length === 0;
    const text = isFirst && this.#isMessage ? line.text.replace(BYTE_ORDER_MARK, '') : line.text;
    // A file's header cannot be empty, so empty lines above it mean nothing.
    if (isFirst && this.#isFile && text.trim() === '') return true;
    if (text === '' || text === '\r') {
      if (this.strays.length > 0) this.strays.push(line);
      return false;
    }
    const name = text.startsWith('--') ? undefined : FIELD_NAME.exec(text)?.[1];
    if (name !== undefined) {
      this.#absorbStrays();
      this.fields.push({ name, raw: text });
      this.#lastLine = line;
    } else if (isFirst && this.#isMessage && /^>?From /.test(text)) {
      this.startsLikeMbox = true;
    } else if (!isFirst && this.strays.length === 0 && /^[ \t]/.test(text)) {
      this.#continueField(line);
    } else {
      return this.#addStray(line);
    }
    return true;
  }

  #addStray(line: Line): boolean {
    const mayBeDelimiter = line.text.startsWith('--') && this.fields.length > 0;
    this.strays.push(line);
    if (mayBeDelimiter || (this.fields.length === 0 && !this.#isFile)) return false;
    if (this.strays.length === 1 && /[;,]$/.test(this.#lastLine?.text ?? '') && /[=@]/.test(line.text)) {
      this.#absorbStrays();
    }
    return this.strays.length <= MAX_STRAY_LINES;
  }

  #absorbStrays(): void {
    const field = this.fields.at(-1);
    for (const line of this.strays) {
      const fate = field ? `read as part of ${quote(field.name)}` : 'skipped';
      this.#warn(`The header line ${quote(line.text)} is no field; it was ${fate}.`);
      if (field) this.#continueField(line);
    }
    this.strays = [];
  }

  #continueField(line: Line): void {
    this.fields.at(-1)!.raw += this.#lastLine!.ending + line.text;
    this.#lastLine = line;
  }
}
