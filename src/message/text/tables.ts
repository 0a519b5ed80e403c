import type { Lines } from './lines.js';
import { attributeOf, type HtmlNode, TEXT } from './parse.js';

interface Cell {
  text: string;
  columns: number;
  rows: number;
}

interface PlacedCell extends Cell {
  column: number;
}

const MAX_ALIGNED_COLUMNS = 24;
const MAX_ALIGNED_CELL_LENGTH = 72;
const MAX_ALIGNED_CELL_LINES = 4;
const MAX_ALIGNED_WIDTH = 160;
const GAP = '   ';
const SECTIONS = new Set(['thead', 'tbody', 'tfoot']);
const PLACES = new Map([
  ['caption', -2],
  ['thead', -1],
  ['tfoot', 1],
]);
const WIDE = /[\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uff00-\uff60\p{Emoji_Presentation}]/gu;

/** Rows of short cells are data and get aligned columns. Any other row is layout, and is flattened. */
export function tableText(table: HtmlNode, lines: Lines, write: (node: HtmlNode) => void): string {
  const rows: Cell[][] = [];
  for (const row of rowsOf(table)) {
    const cells: Cell[] = [];
    for (const cell of row.name === 'tr' ? row.children.filter(isNotBlank) : [row]) {
      lines.startCapture();
      write(cell);
      cells.push({ text: lines.endCapture(), columns: spanOf(cell, 'colspan'), rows: spanOf(cell, 'rowspan') });
    }
    if (cells.some(({ text }) => text !== '')) rows.push(cells);
  }
  // Half of the tables in mail are wrappers of one cell.
  return rows.length === 1 && rows[0]!.length === 1 ? rows[0]![0]!.text : layOut(rows);
}

/** Whatever strays between the rows counts as a row, so that no text is lost. */
function rowsOf(table: HtmlNode, rows: HtmlNode[] = []): HtmlNode[] {
  const children = table.children.filter(isNotBlank);
  // A browser shows the head first and the foot last, wherever they stand.
  if (children.length > 1) children.sort((a, b) => (PLACES.get(a.name) ?? 0) - (PLACES.get(b.name) ?? 0));
  for (const node of children) {
    if (SECTIONS.has(node.name)) rowsOf(node, rows);
    else rows.push(node);
  }
  return rows;
}

function isNotBlank(node: HtmlNode): boolean {
  return node.name !== TEXT || /\S/.test(node.text);
}

function spanOf(cell: HtmlNode, attribute: string): number {
  const span = attributeOf(cell, attribute);
  return span ? Math.min(Math.max(Number.parseInt(span, 10) || 1, 1), MAX_ALIGNED_COLUMNS) : 1;
}

function layOut(rows: Cell[][]): string {
  const paragraphs: string[] = [];
  let data: Cell[][] = [];
  const endData = (): void => {
    if (data.length > 0) paragraphs.push(align(data));
    data = [];
  };
  for (const row of rows) {
    if (isData(row)) {
      data.push(row);
      continue;
    }
    endData();
    paragraphs.push(flatten(row.map(({ text }) => text).filter(Boolean)));
  }
  endData();
  return paragraphs.join('\n\n');
}

/** One cell may have a few lines, as an item with its description has beside its price. */
function isData(row: Cell[]): boolean {
  const filled = row.filter(({ text }) => text !== '').map(({ text }) => text.split('\n', MAX_ALIGNED_CELL_LINES + 1));
  const isShort = (lines: string[]): boolean =>
    lines.length <= MAX_ALIGNED_CELL_LINES && lines.every((line) => line.length <= MAX_ALIGNED_CELL_LENGTH);
  const tall = filled.filter((lines) => lines.length > 1).length;
  return row.length <= MAX_ALIGNED_COLUMNS && filled.every(isShort) && tall <= Math.min(1, filled.length - 1);
}

/** One-line neighbours share a line, and any other cell is a paragraph. */
function flatten(texts: string[]): string {
  const isTall = texts.map((text) => text.includes('\n'));
  return texts.map((text, at) => (at === 0 ? text : (isTall[at] || isTall[at - 1] ? '\n\n' : GAP) + text)).join('');
}

function align(rows: Cell[][]): string {
  const placed = placeInColumns(rows).flatMap(splitIntoLines);
  const widths: number[] = [];
  for (const row of placed) {
    for (const { text, column, columns } of row) {
      const setsWidth = columns === 1 && text !== '' && (row.length > 1 || column > 0);
      if (setsWidth) widths[column] = Math.max(widths[column] ?? 0, displayWidth(text) + GAP.length);
    }
  }
  const starts = [0];
  for (const width of widths) starts.push(starts.at(-1)! + (width ?? 0));
  // Columns wider than any screen would only be wrapped into a jumble.
  if (starts.at(-1)! > MAX_ALIGNED_WIDTH) starts.fill(0);
  const lines = placed.map((row) =>
    row.reduce((line, { text, column }) => {
      const padding = (starts[column] ?? starts.at(-1)!) - displayWidth(line);
      return text === '' ? line : line + ' '.repeat(Math.max(padding, line === '' ? 0 : GAP.length)) + text;
    }, ''),
  );
  return lines.join('\n');
}

function splitIntoLines(row: PlacedCell[]): PlacedCell[][] {
  const tall = row.find(({ text }) => text.includes('\n'));
  if (!tall) return [row];
  const [first, ...others] = tall.text
    .split('\n')
    .filter(Boolean)
    .map((text) => ({ ...tall, text }));
  return [
    row.map((cell) => (cell === tall ? first! : cell)),
    ...others.map((line) => row.map((cell) => (cell === tall ? line : { ...cell, text: '' }))),
  ];
}

function placeInColumns(rows: Cell[][]): PlacedCell[][] {
  const freeFromRow: number[] = [];
  return rows.map((row, rowIndex) => {
    let next = 0;
    return row.map((cell) => {
      while ((freeFromRow[next] ?? 0) > rowIndex) next++;
      const column = Math.min(next, MAX_ALIGNED_COLUMNS);
      for (next = column; next < column + cell.columns; next++) freeFromRow[next] = rowIndex + cell.rows;
      return { ...cell, column };
    });
  });
}

function displayWidth(text: string): number {
  return /[^ -~]/.test(text) ? text.replace(/\p{M}/gu, '').replace(WIDE, '..').length : text.length;
}
