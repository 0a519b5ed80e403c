import type { DomNode, FormatCallback } from 'html-to-text';
import { attributeOf } from './hidden.js';

interface Cell {
  text: string;
  columns: number;
  rows: number;
}

const MAX_ALIGNED_COLUMNS = 24;
const MAX_ALIGNED_CELL_LENGTH = 72;
const GAP = '   ';
const SECTIONS = new Set(['thead', 'tbody', 'tfoot']);
const WIDE = /[\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uff00-\uff60\p{Emoji_Presentation}]/gu;

/** Rows of short one-line cells are data and get aligned columns. Any other row is layout, and is flattened. */
export const formatTable: FormatCallback = (table, walk, builder) => {
  builder.openBlock({ leadingLineBreaks: 2 });
  const rows: Cell[][] = [];
  for (const row of rowsOf(table)) {
    const cells: Cell[] = [];
    for (const cell of row.name === 'tr' ? row.children.filter(isNotBlank) : [row]) {
      const capture = (text: string): string => {
        cells.push({ text: text.trim(), columns: spanOf(cell, 'colspan'), rows: spanOf(cell, 'rowspan') });
        return '';
      };
      builder.openBlock();
      walk(cell.name === 'td' || cell.name === 'th' ? cell.children : [cell], builder);
      builder.closeBlock({ blockTransform: capture });
    }
    if (cells.some(({ text }) => text !== '')) rows.push(cells);
  }
  builder.closeBlock({ trailingLineBreaks: 2, blockTransform: () => layOut(rows) });
};

/** Whatever strays between the rows counts as a row, so that no text is lost. */
function rowsOf(table: DomNode): DomNode[] {
  return table.children.filter(isNotBlank).flatMap((node) => (SECTIONS.has(node.name ?? '') ? rowsOf(node) : [node]));
}

function isNotBlank(node: DomNode): boolean {
  return node.type !== 'text' || /\S/.test(node.data!);
}

function spanOf(cell: DomNode, attribute: string): number {
  return Math.min(Math.max(Number.parseInt(attributeOf(cell, attribute) ?? '', 10) || 1, 1), MAX_ALIGNED_COLUMNS);
}

function layOut(rows: Cell[][]): string {
  const paragraphs: string[] = [];
  let data: Cell[][] = [];
  const endData = (): void => {
    if (data.length > 0) paragraphs.push(align(data));
    data = [];
  };
  for (const row of rows) {
    const isData =
      row.length <= MAX_ALIGNED_COLUMNS &&
      row.every(({ text }) => text.length <= MAX_ALIGNED_CELL_LENGTH && !text.includes('\n'));
    if (isData) {
      data.push(row);
      continue;
    }
    endData();
    const texts = row.map(({ text }) => text).filter(Boolean);
    paragraphs.push(texts.join(texts.some((text) => text.includes('\n')) ? '\n\n' : GAP));
  }
  endData();
  return paragraphs.join('\n\n');
}

function align(rows: Cell[][]): string {
  const placed = placeInColumns(rows);
  const widths: number[] = [];
  for (const row of placed) {
    for (const { text, column, columns } of row) {
      const setsWidth = columns === 1 && text !== '' && (row.length > 1 || column > 0);
      if (setsWidth) widths[column] = Math.max(widths[column] ?? 0, displayWidth(text) + GAP.length);
    }
  }
  const starts = [0];
  for (const width of widths) starts.push(starts.at(-1)! + (width ?? 0));
  const lines = placed.map((row) =>
    row.reduce((line, { text, column }) => {
      const padding = (starts[column] ?? starts.at(-1)!) - displayWidth(line);
      return text === '' ? line : line + ' '.repeat(Math.max(padding, line === '' ? 0 : GAP.length)) + text;
    }, ''),
  );
  return lines.join('\n');
}

function placeInColumns(rows: Cell[][]): (Cell & { column: number })[][] {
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
