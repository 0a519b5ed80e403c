// Finds the delimiter and the header from the start of a file. Whatever stands above the header is a title.
import { phrase, term } from '../errors/phrase.js';
import {
  type EmailColumns,
  findEmailColumns,
  keyOf,
  keysOfColumns,
  looksLikeAddress,
  noEmailColumn,
} from './columns.js';
import { type CsvRecord, sampleRecords } from './records.js';
import { TableProblem } from './table-problem.js';

export interface Layout {
  delimiter: string | string[];
  /** The line of the header, or of the first address in a bare list. */
  firstLine: number;
  /** Missing in a bare list of addresses. */
  keys?: string[];
}

interface Header extends CsvRecord {
  delimiter: string;
  columns: EmailColumns;
  /** Not so for a row that has no address, but the word "Email" in some other column. */
  isAboveAddresses: boolean;
}

const DELIMITERS = [',', ';', '\t'];

export function findLayout(start: string, options: { delimiter?: string; emailColumn?: string }): Layout {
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

function whyNoHeader(records: CsvRecord[], emailColumn: string | undefined): TableProblem {
  const firstData = records.findIndex(({ cells }) => cells.some((cell) => cell.includes('@')));
  const header = records[firstData < 0 ? 0 : firstData - 1];
  if (records.length === 0) return new TableProblem('it has no rows. Export the list again', 'empty');
  if (/^<[!?a-z]/i.test(records[0]!.cells[0]!)) return new TableProblem('it is HTML or XML. Save it as CSV (UTF-8)');
  if (!header) return new TableProblem('it has no header. Add a first line that names the columns, such as email,name');
  if (widthOf(header) === 1 && /[|:]| {2}/.test(header.cells[0]!)) {
    return new TableProblem(
      phrase`no comma, semicolon or tab parts its columns. ${term('delimiter', 'Name what does with the "delimiter" option')}`,
    );
  }
  return noEmailColumn(header.cells, emailColumn);
}

function widthOf({ cells }: CsvRecord): number {
  return cells.filter(Boolean).length;
}
