import { pipeline, Readable } from 'node:stream';
import { CsvError, type Options, parse } from 'csv-parse';
import { parse as parseWhole } from 'csv-parse/sync';
import { systemCodeOf } from '../errors/mail-error.js';
import { phrase, term } from '../errors/wording.js';
import {
  type EmailColumns,
  findEmailColumns,
  keyOf,
  keysOfColumns,
  looksLikeAddress,
  noEmailColumn,
  tidyCell,
} from './columns.js';
import { countLineEnds, MAX_ROW_CHARACTERS, type Row, rowTooLong, ListProblem, withOrigin } from './row.js';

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
    throw new ListProblem(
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

// Finds the delimiter and the header from the start of a file. Whatever stands above the header is a title.

interface Layout {
  delimiter: string | string[];
  /** The line of the header, or of the first address in a bare list. */
  firstLine: number;
  /** A bare list of addresses has no keys. */
  keys?: string[];
}

interface Header extends CsvRecord {
  delimiter: string;
  columns: EmailColumns;
  /** This is false for a row that has no address, but has the word "Email" in some other column. */
  isAboveAddresses: boolean;
}

const DELIMITERS = [',', ';', '\t'];

function findLayout(start: string, options: { delimiter?: string; emailColumn?: string }): Layout {
  // Excel's way to name the delimiter.
  const [sepLine = '', named] = /^"?sep=([^"\n])"?[,;\t ]*\n/i.exec(start) ?? [];
  const given = options.delimiter ?? named;
  const delimiters = given === undefined ? DELIMITERS : [given];
  const sample = (delimiter: string | string[]): CsvRecord[] =>
    sampleRecords(start.slice(sepLine.length), delimiter, sepLine ? 2 : 1);

  const headers = delimiters.flatMap((delimiter) => headersIn(sample(delimiter), delimiter, options.emailColumn));
  const [header] = headers.sort(
    (a, b) =>
      +b.isAboveAddresses - +a.isAboveAddresses ||
      +b.columns.isCertain - +a.columns.isCertain ||
      widthOf(b) - widthOf(a),
  );
  if (header) {
    const keys = keysOfColumns(header.cells, header.columns, header.line);
    return { delimiter: header.delimiter, firstLine: header.line, keys };
  }
  const records = sample(delimiters);
  const firstLine = options.emailColumn === undefined ? startOfBareList(records) : undefined;
  if (firstLine === undefined) throw whyNoHeader(records, options.emailColumn);
  return { delimiter: delimiters, firstLine };
}

function headersIn(records: CsvRecord[], delimiter: string, emailColumn: string | undefined): Header[] {
  return records.flatMap((record, at) => {
    if (record.cells.some(looksLikeAddress)) return [];
    const holdsAddresses = (index: number): boolean =>
      records.slice(at + 1).some(({ cells }) => looksLikeAddress(cells[index]));
    const columns = findEmailColumns(record.cells.map(keyOf), emailColumn, holdsAddresses);
    const [index] = columns.indexes;
    if (index === undefined) return [];
    // A cell such as "no email" in the midst of the data is no header, but "Exported by,ann@example.com" is no data.
    const isCaption = ({ cells }: CsvRecord): boolean =>
      columns.isCertain && index === 1 && !cells.slice(2).some(Boolean);
    const isData = (above: CsvRecord): boolean => looksLikeAddress(above.cells[index]) && !isCaption(above);
    return records.slice(0, at).some(isData)
      ? []
      : [{ ...record, delimiter, columns, isAboveAddresses: holdsAddresses(index) }];
  });
}

function startOfBareList(records: CsvRecord[]): number | undefined {
  const withAddress = records.filter(({ cells }) => cells.some((cell) => cell.includes('@')));
  const withMore = withAddress.filter(({ cells }) => cells.some((cell) => cell !== '' && !cell.includes('@')));
  if (withMore.length * 2 >= withAddress.length || !withAddress.some(({ cells }) => cells.some(looksLikeAddress)))
    return undefined;
  // A first line such as ann.example.net is a bad address to report, not a title to pass over.
  return records.find(({ cells }) => cells.some((cell) => /@|^[^\s.]+\.\S+$/.test(cell)))?.line;
}

function whyNoHeader(records: CsvRecord[], emailColumn: string | undefined): ListProblem {
  const firstData = records.findIndex(({ cells }) => cells.some((cell) => cell.includes('@')));
  const header = records[firstData < 0 ? 0 : firstData - 1];
  if (records.length === 0) return new ListProblem('it has no rows. Export the list again', 'empty');
  if (/^<[!?a-z]/i.test(records[0]!.cells[0]!)) return new ListProblem('it is HTML or XML. Save it as CSV (UTF-8)');
  if (!header) return new ListProblem('it has no header. Add a first line that names the columns, such as email,name');
  if (widthOf(header) === 1 && /[|:]| {2}/.test(header.cells[0]!)) {
    return new ListProblem(
      phrase`no comma, semicolon or tab parts its columns. ${term('delimiter', 'Name what does with the "delimiter" option')}`,
    );
  }
  return noEmailColumn(header.cells, emailColumn);
}

function widthOf({ cells }: CsvRecord): number {
  return cells.filter(Boolean).length;
}

/** A row of CSV that is not empty, with the line at which it starts. */
interface CsvRecord {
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
function sampleRecords(text: string, delimiter: string | string[], firstLine: number): CsvRecord[] {
  const rows = parseWhole(text, { ...LENIENT, delimiter, skip_records_with_error: true, to: 200 });
  let line = firstLine;
  return rows.flatMap((row) => {
    const record = toRecord(row, line);
    line += linesOf(row);
    return record ?? [];
  });
}

/** `keys` is missing for a single column. */
async function* readRecords(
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

function rowsInCell(line: number): ListProblem {
  return new ListProblem(
    `a quote in the row at line ${line} opens a cell that holds other rows. Remove the stray quotes, or put the cell on one line`,
  );
}

function openQuote(line: number): ListProblem {
  return new ListProblem(
    `a quote in the row at line ${line} does not close at the end of its cell. Put the whole cell in quotes, and double those inside it`,
  );
}
