import { looksLikeAddress } from './columns.js';
import { findLayout } from './layout.js';
import { readRecords } from './records.js';
import { type Row, withOrigin } from './row.js';
import { TableProblem } from './table-problem.js';

/** `start` is enough of the text to find the header in, and `rest` is what follows it. */
export async function* readCsvRows(
  start: string,
  rest: AsyncIterable<string>,
  options: { delimiter?: string; emailColumn?: string },
): AsyncGenerator<Row> {
  const { delimiter, firstLine, keys } = findLayout(start, options);
  async function* fromFirstLine(): AsyncGenerator<string> {
    yield start
      .split('\n')
      .slice(firstLine - 1)
      .join('\n');
    yield* rest;
  }
  const hasColumns = keys !== undefined && keys.length > 1;
  for await (const { cells, line } of readRecords(
    fromFirstLine(),
    { delimiter, firstLine },
    hasColumns ? keys : undefined,
  )) {
    if (keys && line === firstLine) continue;
    const origin = { line, hasEveryColumn: true };
    if (hasColumns) yield withOrigin(toRow(keys, cells, line), origin);
    else for (const email of addressesIn(cells, keys !== undefined)) yield withOrigin({ email }, origin);
  }
}

function toRow(keys: readonly string[], cells: readonly string[], line: number): Row {
  if (cells.length > keys.length && cells.slice(keys.length).some(Boolean)) {
    throw new TableProblem(
      `line ${line} has ${cells.length} cells, but the header has ${keys.length}. Put quotes around a value that holds the delimiter`,
    );
  }
  const row: Row = {};
  for (const [index, key] of keys.entries()) if (key !== '') row[key] = cells[index] ?? '';
  return row;
}

/** A bare list may have several addresses on a line. Anything else stays whole, to fail as one bad address. */
function addressesIn(cells: readonly string[], hasHeader: boolean): string[] {
  const filled = cells.filter(Boolean);
  return !hasHeader && filled.every(looksLikeAddress) ? filled : [filled.join(',')];
}
