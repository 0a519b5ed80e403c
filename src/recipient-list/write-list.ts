// Writes rows back with all that their file had, also the columns that became no field. JSON stays JSON, and a table
// becomes CSV.
import { looksLikeAddress } from './columns.js';
import { originOf, type Row } from './row.js';
import { quoteCsvCell } from './write-csv.js';

/**
 * The list will be merged into mail again, so `+44 20 7946 0000`, `-5` and `@ann` must stay as they are. Only what is
 * plainly a formula, or calls a function or a program, gets the apostrophe that keeps a spreadsheet from running it.
 */
const FORMULA = /(^|;[ "]*)(?==|[+\-@][^;]{0,200}(?:[a-z\d]\([^\d]|[a-z]\(|\|.{0,200}!))/gi;

const CHUNK_CHARACTERS = 64 * 1024;

/** Gives the text of a list that has only the rows for which `keeps` is true. It is asked once for each row, in order. */
export async function* formatList(rows: AsyncIterable<Row> | Row[], keeps: () => boolean): AsyncGenerator<string> {
  let kind: 'csv' | 'json' | undefined;
  let [text, separator] = ['', ''];
  for await (const row of rows) {
    const { written, fields, delimiter = ',' } = originOf(row)!;
    if (kind === undefined) {
      kind = typeof written === 'string' ? 'json' : 'csv';
      // Excel needs the byte-order mark to read UTF-8.
      text = kind === 'json' ? '[' : `\ufeff${fields ? formatLine(fields.headers, delimiter) : ''}`;
    }
    if (!keeps()) continue;
    if (typeof written === 'string') text += `${separator}\n${written}`;
    else text += formatLine(fields?.headers.map((_, index) => written[index] ?? '') ?? written, delimiter);
    separator = ',';
    if (text.length < CHUNK_CHARACTERS) continue;
    yield text;
    text = '';
  }
  yield kind === 'json' ? `${text}\n]\n` : text;
}

function formatLine(cells: readonly string[], delimiter: string): string {
  const asText = (cell: string): string => (looksLikeAddress(cell) ? cell : cell.replace(FORMULA, "$1'"));
  return `${cells.map((cell) => quoteCsvCell(asText(cell), delimiter)).join(delimiter)}\r\n`;
}
