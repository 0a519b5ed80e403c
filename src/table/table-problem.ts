import { type Phrase, phrase, term, type Wording } from '../errors/phrase.js';

/** Why a file is no list. The message ends with the fix, and `readRecipients` puts the file's name before it. */
export class TableProblem extends Error {
  readonly wording: Phrase;
  /** It is set for the problems that some callers treat in their own way. */
  readonly reason: 'empty' | 'binary' | undefined;

  constructor(message: Wording, reason?: TableProblem['reason']) {
    super(String(message));
    this.wording = phrase`${message}`;
    this.reason = reason;
  }
}

/** A row is never this long; a quote or a bracket that was left open makes it so. */
export const MAX_ROW_CHARACTERS = 4 * 1024 * 1024;

export function rowTooLong(line: number): TableProblem {
  const limit = MAX_ROW_CHARACTERS.toLocaleString('en-US');
  const fix = term('row.tooLong', 'Look for a quote that is never closed');
  return new TableProblem(phrase`${term('row', 'the row at ')}line ${line} is longer than ${limit} characters. ${fix}`);
}

export function countLineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++;
  return count;
}
