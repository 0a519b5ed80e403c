import { pipeline, Readable } from 'node:stream';
import { CsvError, type Options, parse } from 'csv-parse';
import { parse as parseWhole } from 'csv-parse/sync';
import { systemCodeOf } from '../errors/mail-error.js';
import { looksLikeAddress, tidyCell } from './columns.js';
import { countLineEnds, MAX_ROW_CHARACTERS, rowTooLong, TableProblem } from './table-problem.js';

/** A row of CSV that is not empty, with the line at which it starts. */
export interface CsvRecord {
  cells: string[];
  line: number;
}

// Relaxed quotes let `5" disk` through as it was typed, and in a bare list `"Lee, Ann" <ann@example.net>`.
const LENIENT: Options = {
  record_delimiter: '\n',
  relax_quotes: true,
  relax_column_count: true,
  ltrim: true,
  max_record_size: MAX_ROW_CHARACTERS,
};

/** The first records of a text that may be cut off anywhere. */
export function sampleRecords(text: string, delimiter: string | string[], firstLine: number): CsvRecord[] {
  const rows = parseWhole(text, { ...LENIENT, delimiter, skip_records_with_error: true, to: 200 });
  let line = firstLine;
  return rows.flatMap((row) => {
    const record = toRecord(row, line);
    line += linesOf(row);
    return record ?? [];
  });
}

/** `keys` is missing for a single column. */
export async function* readRecords(
  text: AsyncIterable<string>,
  { delimiter, firstLine }: { delimiter: string | string[]; firstLine: number },
  keys: readonly string[] | undefined,
): AsyncGenerator<CsvRecord> {
  // In a table, a space after a closing quote pads a column. In a bare list, it ends a display name.
  const parser = parse({ ...LENIENT, delimiter, rtrim: keys !== undefined, skip_records_with_error: true });
  // The parser's own errors would destroy it with good rows still inside, so they travel in line with the rows.
  parser.once('skip', (error) => parser.push(error));
  pipeline(Readable.from(text, { highWaterMark: 1 }), parser, () => {});
  let line = firstLine;
  for await (const row of parser as AsyncIterable<string[] | CsvError>) {
    if (row instanceof CsvError) throw systemCodeOf(row) === 'CSV_MAX_RECORD_SIZE' ? rowTooLong(line) : openQuote(line);
    const lines = linesOf(row);
    if (lines > 1 && row.some(swallowsRows)) throw openQuote(line);
    if (lines > 1 && keys && readsAsSeveralRows(row, String(delimiter), keys)) throw rowsInCell(line);
    const record = toRecord(row, line);
    if (record) yield record;
    line += lines;
  }
}

function toRecord(row: string[], line: number): CsvRecord | undefined {
  const cells = row.map(tidyCell);
  return cells.some(Boolean) ? { cells, line } : undefined;
}

function linesOf(row: string[]): number {
  return row.reduce((lines, cell) => lines + countLineEnds(cell), 1);
}

/** A stray quote runs on to the next one, rows later, and the parser then gives the cell back with its quotes. */
function swallowsRows(cell: string): boolean {
  return cell.startsWith('"') && cell.includes('\n') && cell.includes('@');
}

/** Two stray quotes, such as ditto marks, make valid CSV that drops readers and shows their data to another. */
function readsAsSeveralRows(row: string[], delimiter: string, keys: readonly string[]): boolean {
  const isRow = (line: string): boolean => {
    const cells = line.split(delimiter);
    const isProse = line.includes(`${delimiter} `);
    return !isProse && cells.length === keys.length && looksLikeAddress(tidyCell(cells[keys.indexOf('email')]!));
  };
  const [first, ...others] = row.join(delimiter).split('\n');
  return isRow(first!) && others.some(isRow);
}

function rowsInCell(line: number): TableProblem {
  return new TableProblem(
    `a quote in the row at line ${line} opens a cell that holds other rows. Remove the stray quotes, or put the cell on one line`,
  );
}

function openQuote(line: number): TableProblem {
  return new TableProblem(
    `a quote in the row at line ${line} does not close at the end of its cell. Put the whole cell in quotes, and double those inside it`,
  );
}
