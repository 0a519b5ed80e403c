/** Spreadsheets skip spaces before a formula, and some read the full-width signs as the plain ones. */
const FORMULA = /^(?:[\t\r\n]|[\s\0]*[=+\-@\uff1d\uff0b\uff0d\uff20])/;
/** Where the list separator is a semicolon, Excel ignores our quotes and starts a cell after each of these. */
const FORMULA_INSIDE = /([;\t\r\n][ "]*)(?=[=+\-@\uff1d\uff0b\uff0d\uff20])/g;

/** One line of RFC 4180 CSV with its CRLF. Text that a spreadsheet would run as a formula gets an apostrophe before it. */
export function formatCsvLine(cells: readonly (string | number | boolean | null | undefined)[]): string {
  return `${cells.map((cell) => (typeof cell === 'string' ? formatCsvCell(cell) : String(cell ?? ''))).join(',')}\r\n`;
}

export function formatCsvCell(cell: string): string {
  return quoteCsvCell((FORMULA.test(cell) ? "'" : '') + cell.replace(FORMULA_INSIDE, "$1'"));
}

export function quoteCsvCell(text: string, delimiter = ','): string {
  return /[",;\t\r\n]|^ | $/.test(text) || text.includes(delimiter) ? `"${text.replaceAll('"', '""')}"` : text;
}
