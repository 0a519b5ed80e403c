/** Why a file is no list. The message ends with the fix, and `readRecipients` puts the file's name before it. */
export class TableProblem extends Error {}

/** A row is never this long; a quote or a bracket that was left open makes it so. */
export const MAX_ROW_CHARACTERS = 4 * 1024 * 1024;

export function rowTooLong(line: number): TableProblem {
  const limit = MAX_ROW_CHARACTERS.toLocaleString('en-US');
  return new TableProblem(
    `the row at line ${line} is longer than ${limit} characters. Look for a quote that is never closed`,
  );
}

export function countLineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++;
  return count;
}
