// Reads a list of recipients as people really save one. text-file.ts finds the encoding, csv.ts and json.ts read the
// formats, and columns.ts finds the address and the name. Each row remembers its line (row.ts) for error messages.
import { MailError } from '../errors/mail-error.js';
import { phrase, quote, term } from '../errors/wording.js';
import { Invalid, readInput } from '../validation/input.js';
import { keyOf } from './columns.js';
import { isJson, readJsonRows } from './json.js';
import { type Row, ListProblem } from './row.js';
import { readText } from './text-file.js';

export interface ReadRecipientsOptions {
  /** Default: a comma, a semicolon or a tab, whichever the header has. */
  delimiter?: string;
  /** An example is `'windows-1250'`. Default: UTF-8, UTF-16 or Windows-1252, whichever the bytes are. */
  encoding?: string;
  /** The header of the column of addresses. Default: `Email`, `E-Mail`, `Email Address` and the like. */
  emailColumn?: string;
}

const START_CHARACTERS = 64 * 1024;

/**
 * Streams the rows of a CSV, JSON or JSON Lines file, or of a bare list of addresses. Each loop reads the file anew.
 * Headers become keys such as `first_name`, and the column of addresses becomes `email`.
 *
 * @example
 * for await (const row of readRecipients('readers.csv')) console.log(row.email, row.first_name);
 */
export function readRecipients(path: string | URL, options: ReadRecipientsOptions = {}): AsyncIterable<Row> {
  if (typeof path !== 'string' && !(path instanceof URL)) {
    throw new MailError('INVALID_INPUT', 'readRecipients takes the path of a file. Rows in memory need no reading.');
  }
  const shape = { known: ['delimiter', 'encoding', 'emailColumn'], foreign: { separator: 'use "delimiter"' } };
  const checked = readInput('INVALID_OPTIONS', 'options', options, shape, (input) => ({
    delimiter: input.parseString('delimiter', (text) => {
      if (/^[^"\r\n]$/.test(text)) return text;
      throw new Invalid('must be one character, and neither a quote nor a line break');
    }),
    encoding: input.string('encoding'),
    emailColumn: input.parseString('emailColumn', (name) => {
      if (keyOf(name) !== '') return name;
      throw new Invalid('must be the header of a column');
    }),
  }));
  return { [Symbol.asyncIterator]: () => readRows(path, checked) };
}

async function* readRows(path: string | URL, options: ReadRecipientsOptions): AsyncGenerator<Row> {
  const text = readText(path, options.encoding);
  try {
    let start = '';
    while (start.length < START_CHARACTERS) {
      const chunk = await text.next();
      if (chunk.done) break;
      start += chunk.value;
    }
    if (isJson(start)) yield* readJsonRows(prepend(start, text), options.emailColumn);
    else yield* (await import('./csv.js')).readCsvRows(start, text, options);
  } catch (error) {
    if (!(error instanceof ListProblem)) throw error;
    const list = phrase`${term('list', 'the list')} ${term('list.path', quote(String(path), 300))}`;
    throw new MailError('INVALID_INPUT', phrase`Cannot read ${list}: ${error.wording}.`, {
      diagnosis: { reason: error.reason },
    });
  } finally {
    await text.return(undefined);
  }
}

async function* prepend(first: string, rest: AsyncIterable<string>): AsyncGenerator<string> {
  yield first;
  yield* rest;
}
