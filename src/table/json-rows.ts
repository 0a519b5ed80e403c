import { isRecord } from '../checking/input.js';
import { findEmailColumns, keyOf, keysOfColumns, looksLikeAddress, noEmailColumn, tidyCell } from './columns.js';
import { type Row, withOrigin } from './row.js';
import { MAX_ROW_CHARACTERS, rowTooLong, TableProblem } from './table-problem.js';

interface Item {
  json: string;
  line: number;
}

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
const EXPECTED = 'A list in JSON is an array of objects, or one object on each line';

export function isJson(start: string): boolean {
  return /^\s*(?:\[\s*(?:[{"\]]|$)|\{\s*["}])/.test(start);
}

/** Reads an array, or JSON Lines, an item at a time. An item is an object, or an address alone. */
export async function* readJsonRows(text: AsyncIterable<string>, emailColumn: string | undefined): AsyncGenerator<Row> {
  let header: { names: string; keys: string[] } | undefined;
  for await (const item of itemsOf(text)) {
    const value = parseItem(item);
    const fields = isRecord(value) ? value : { [emailColumn ?? 'email']: value };
    const [names, values] = [Object.keys(fields), Object.values(fields)];
    if (header?.names !== names.join('\n')) {
      const columns = findEmailColumns(names.map(keyOf), emailColumn, (index) => looksLikeAddress(values[index]));
      // Once the list is known to have addresses, an item without one fails alone.
      if (!header && columns.indexes.length === 0) {
        if (!values.some(Array.isArray) || values.some(looksLikeAddress)) throw noEmailColumn(names, emailColumn);
        throw new TableProblem(`its array is wrapped in an object. ${EXPECTED}`);
      }
      const keys = keysOfColumns(names, columns, item.line);
      header = { names: names.join('\n'), keys };
    }
    const row: Row = {};
    for (const [index, key] of header.keys.entries()) {
      const field = values[index];
      if (key !== '') row[key] = typeof field === 'string' ? tidyCell(field) : field;
    }
    yield withOrigin(row, { line: item.line, hasEveryColumn: false });
  }
}

function parseItem({ json, line }: Item): unknown {
  // A customer number of twenty digits would be rounded.
  const keepDigits = (token: string): string =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(+token) ? `"${token}"` : token;
  try {
    const value: unknown = JSON.parse(json);
    return /\d{16}/.test(json) ? JSON.parse(json.replace(STRING_OR_NUMBER, keepDigits)) : value;
  } catch {
    throw new TableProblem(`the item at line ${line} is not valid JSON. ${EXPECTED}`);
  }
}

/** Only finds where each item ends, and leaves the grammar to `JSON.parse`. */
async function* itemsOf(text: AsyncIterable<string>): AsyncGenerator<Item> {
  let [line, depth] = [1, 0];
  let [inArray, inString, isEscaped] = [false, false, false];
  let item: Item | undefined;
  for await (const chunk of text) {
    let from = 0;
    for (let at = 0; at < chunk.length; at++) {
      const char = chunk[at]!;
      if (char === '\n') line++;
      if (inString) {
        inString = isEscaped || char !== '"';
        isEscaped = !isEscaped && char === '\\';
      } else if (depth === 0 && (' \t\n,'.includes(char) || char === (inArray ? ']' : '['))) {
        if (item) yield { json: item.json + chunk.slice(from, at), line: item.line };
        item = undefined;
        if (char === '[' || char === ']') inArray = !inArray;
      } else {
        if (!item) [item, from] = [{ json: '', line }, at];
        if (char === '"') inString = true;
        else if (char === '{' || char === '[') depth++;
        else if (char === '}' || char === ']') depth--;
      }
    }
    if (item && (item.json += chunk.slice(from)).length > MAX_ROW_CHARACTERS) throw rowTooLong(item.line);
  }
  if (item) yield item;
  if (inArray) throw new TableProblem(`it ends at line ${line} without closing its array. Export the list again`);
}
