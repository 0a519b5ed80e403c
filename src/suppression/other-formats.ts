// Reads whom to suppress from a file that something else has written: a provider's export, a list that somebody keeps by
// hand, or the report of an earlier run. The reader of lists does most of it, once comments and wrappers are taken off.
import { quote } from '../errors/wording.js';
import { looksLikeAddress, tidyCell } from '../recipient-list/columns.js';
import { isJson } from '../recipient-list/json.js';
import { mapLines } from '../recipient-list/pasted-text.js';
import { explainProblem, rowsOfSnapshot } from '../recipient-list/read-recipients.js';
import { ListProblem, MAX_ROW_CHARACTERS, originOf, type Row } from '../recipient-list/row.js';
import type { Snapshot } from '../recipient-list/snapshot.js';
import { peekText, prepend } from '../recipient-list/text-file.js';
import { Entries, EVERY_LIST, keyOfEntry } from './entries.js';

const ADDRESS_NAMES =
  /(^|_)(addr|address(es)?|adress?e?n?|indirizzo|direcci[oó]n|recipients?|rcpt|to|destination|empf[aä]nger|destinataire|contact|subscriber|domain|pattern|entry|value)$/;
const REPORT_FIELDS = ['line', 'email', 'status', 'code', 'detail'];
/** An object whose array holds the entries, as Amazon SES, Mailgun and Postmark give them. */
const WRAPPED_ARRAY = /^\s*\{[^[@]*\[\s*(?:\{|"[^"]*@|\][^@]*$)/;
const COMMENT = /^\s*(?:#|\/\/|;\s)/;
const COMMENT_AFTER_ADDRESS = /^(\s*[^\s",;]+@[^\s",;#]+)(?:\s*#|\s+\/\/).*/;

export interface SuppressionFile {
  entries: Entries;
  count: number;
  /** It is what `--report` wrote, and so names every reader of that run. */
  isReport: boolean;
  /** It ends with a page of an API's answer that points to a further one. */
  lacksNextPage: boolean;
}

/** `path` is for messages. */
export async function readOtherFormat(snapshot: Snapshot, path: string): Promise<SuppressionFile> {
  const file = { entries: new Entries(), count: 0, isReport: false, lacksNextPage: false };
  async function* prepareText(text: AsyncGenerator<string>): AsyncGenerator<string> {
    const start = await peekText(text);
    const all = prepend(start, text);
    if (WRAPPED_ARRAY.test(start)) file.lacksNextPage = /"NextToken"\s*:\s*"/.test(yield* unwrapArrays(all));
    else yield* isJson(start) ? all : mapLines(all, withoutComment);
  }
  const options = { otherEmailNames: ADDRESS_NAMES, wantsOnlyAddresses: true, prepareText };
  for await (const row of rowsOfSnapshot(snapshot, path, options)) {
    file.isReport ||= REPORT_FIELDS.every((field) => field in row);
    const keys = keysOf(row);
    for (const key of keys ?? []) file.entries.add(key, EVERY_LIST);
    if (keys?.length) file.count++;
    // Passing over it could mail somebody who asked to leave. A report also lists the rows that never had an address.
    if (!keys && !file.isReport) throw explainProblem(notAnAddress(row), path);
  }
  return file;
}

/** Returns `undefined` for a row that may be meant to name somebody, and does not. */
function keysOf(row: Row): string[] | undefined {
  const { email } = row;
  if (email === '' || email === null || email === undefined) return JSON.stringify(row).includes('@') ? undefined : [];
  if (typeof email !== 'string') return undefined;
  // Words may follow an address, as in `ann@example.net REJECT`.
  const key = keyOfEntry(email) ?? keyOfEntry(/^(\S+@\S+\.\w+)\s+[^@.][^@]*$/.exec(email)?.[1] ?? '');
  if (key === undefined) return undefined;
  // An export may have put an apostrophe before what looks like a formula.
  return /^'[=+-]/.test(key) ? [key, key.slice(1)] : [key];
}

function notAnAddress(row: Row): ListProblem {
  const text = typeof row.email === 'string' ? row.email : JSON.stringify(row.email ?? '');
  const domain = /^(?:\*\.|@)?([\w-]+(?:\.[\w-]+)+)$/.exec(text)?.[1];
  const forDomain = domain ? `. For a whole domain, write ${quote(`*@${domain}`)}` : '';
  return new ListProblem(
    `Line ${originOf(row)?.line} is not one address: ${quote(text)}. Mend or remove it${forDomain}`,
  );
}

/** `#1001,ann@example.net` is no comment, since it starts with the number of an order, and neither is `#,Email`. */
function withoutComment(line: string): string {
  if (!COMMENT.test(line)) return line.replace(COMMENT_AFTER_ADDRESS, '$1');
  const [first = '', ...others] = line.split(/[,;\t]/).map((cell) => tidyCell(cell.replaceAll('"', '')));
  const isRow = /^#\w*$/.test(first) && others.some((cell) => looksLikeAddress(cell) || /^e-?mail/i.test(cell));
  return isRow ? line : '';
}

/** Gives the arrays of each object with the line ends around them, and returns the rest of the last object. */
async function* unwrapArrays(text: AsyncIterable<string>): AsyncGenerator<string, string> {
  let [depth, inArray, inString, isEscaped, rest] = [0, false, false, false, ''];
  for await (const chunk of text) {
    let [kept, from] = ['', 0];
    for (let at = 0; at < chunk.length; at++) {
      const char = chunk[at]!;
      if (inString) {
        inString = isEscaped || char !== '"';
        isEscaped = !isEscaped && char === '\\';
      } else if (char === '"') inString = true;
      else if (char === '{' || char === '[') {
        if (depth === 0) rest = '';
        if (++depth === 2 && char === '[') [inArray, from] = [true, at];
      } else if ((char === '}' || char === ']') && --depth === 1 && inArray) {
        [kept, inArray] = [kept + chunk.slice(from, at + 1), false];
      }
      if (inArray) continue;
      if (char === '@')
        throw new ListProblem('its JSON has addresses both in an array and beside it. Keep one of the two');
      if (char === '\n') kept += char;
      if (rest.length < MAX_ROW_CHARACTERS) rest += char;
    }
    yield inArray ? kept + chunk.slice(from) : kept;
  }
  if (depth > 0) throw new ListProblem('its JSON is cut short. Export it again');
  return rest;
}
