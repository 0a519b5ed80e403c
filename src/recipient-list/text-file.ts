import { isUtf8 } from 'node:buffer';
import { loadIconv } from '../encoding/charset.js';
import { phrase, quote, term } from '../errors/wording.js';
import { countLineEnds, MAX_ROW_CHARACTERS, rowTooLong, ListProblem } from './row.js';
import { Windows1252Check } from './windows-1252.js';

interface Decoder {
  write(bytes: Buffer): string;
  end(): string | undefined;
}

const ZIP = '504b0304';
const BINARY_FORMATS = [
  [ZIP, 'it is a spreadsheet, such as an .xlsx, or an archive. Save it as CSV (UTF-8)'],
  // Both kinds of file are in Microsoft's compound format.
  [
    'd0cf11e0',
    'it is an old .xls workbook, or one that is encrypted with a password. Save it as .xlsx without a password, or as CSV (UTF-8)',
  ],
  ['1f8b', 'it is compressed with gzip. Unpack it first'],
  ['255044462d', 'it is a PDF. Export the list as CSV'],
] as const;
const BYTE_ORDER_MARKS = [
  ['efbbbf', 'utf-8'],
  ['fffe0000', 'utf-32le'],
  ['0000feff', 'utf-32be'],
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
] as const;
const NOT_ASCII = /[\x80-\xff]/;
/** ISO-2022-JP is all ASCII, and shifts to Japanese with this. */
const SHIFT_TO_JIS = /\x1b\$[@B]/;
/** This is enough of a text to tell its format and find its header. */
const START_CHARACTERS = 64 * 1024;
const SET_ENCODING = phrase`Save the file as UTF-8${term('encoding', ', or name its charset with the "encoding" option')}`;

/** Decodes a file in one pass, so that a pipe works too. Every line end becomes `\n`. */
export async function* decodeText(
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  givenEncoding: string | undefined,
): AsyncGenerator<string> {
  if (givenEncoding !== undefined && !loadIconv().encodingExists(givenEncoding) && !isJis(givenEncoding)) {
    throw new ListProblem(`the encoding ${quote(givenEncoding)} is unknown. Use a name such as 'windows-1250'`);
  }
  let decoder: Decoder | undefined;
  let encoding: string | undefined;
  let [line, endedInCr] = [1, false];
  const tidy = (decoded: string): string => {
    const text = (endedInCr ? decoded.replace(/^\n/, '') : decoded).replace(/\r\n?/g, '\n');
    if (decoded !== '') endedInCr = decoded.endsWith('\r');
    const damage = encoding === undefined ? -1 : text.indexOf('\ufffd');
    if (damage >= 0 && givenEncoding !== undefined) {
      throw new ListProblem(
        phrase`line ${line + countLineEnds(text.slice(0, damage))} is not ${encoding!}. ${SET_ENCODING}`,
      );
    }
    line += countLineEnds(text);
    return text;
  };
  for await (const bytes of chunks) {
    if (!decoder) {
      encoding = markedEncoding(bytes) ?? givenEncoding ?? unmarkedUtf16(bytes);
      // A file that is marked as UTF-8 can still have had lines in another encoding added to it.
      if (markedEncoding(bytes) === 'utf-8') encoding = undefined;
      if (encoding === undefined) decoder = new GuessingDecoder(() => line);
      else decoder = isJis(encoding) ? jisDecoder() : loadIconv().getDecoder(encoding);
    }
    yield tidy(decoder.write(bytes));
  }
  yield tidy(decoder?.end() ?? '');
}

/** Takes the start of a text off it. */
export async function peekText(text: AsyncIterator<string>): Promise<string> {
  let start = '';
  while (start.length < START_CHARACTERS) {
    const chunk = await text.next();
    if (chunk.done) break;
    start += chunk.value;
  }
  return start;
}

export async function* prepend<T>(first: T, rest: AsyncIterable<T>): AsyncGenerator<T> {
  yield first;
  yield* rest;
}

export function isWorkbook(start: Buffer): boolean {
  return start.toString('hex', 0, 4) === ZIP;
}

function isJis(encoding: string): boolean {
  return /^iso[-_]?2022[-_]?jp$/i.test(encoding);
}

/** iconv-lite lacks this charset. */
function jisDecoder(): Decoder {
  const decoder = new TextDecoder('iso-2022-jp');
  return { write: (bytes) => decoder.decode(bytes, { stream: true }), end: () => decoder.decode() };
}

export function markedEncoding(start: Buffer): string | undefined {
  const hex = start.toString('hex', 0, 8);
  const format = BINARY_FORMATS.find(([magic]) => hex.startsWith(magic));
  if (format) throw new ListProblem(format[1], 'binary');
  return BYTE_ORDER_MARKS.find(([mark]) => hex.startsWith(mark))?.[1];
}

/** Addresses are mostly ASCII, which in UTF-16 has a NUL in every other place. */
export function unmarkedUtf16(start: Buffer): string | undefined {
  const sample = start.subarray(0, 4096);
  const [even = 0, odd = 0] = [0, 1].map((side) => sample.filter((byte, at) => byte === 0 && at % 2 === side).length);
  if (Math.abs(even - odd) <= sample.length / 8) return undefined;
  return odd > even ? 'utf-16le' : 'utf-16be';
}

/** Tells UTF-8 from Windows-1252 line by line, because the first accent may come after a million lines. */
class GuessingDecoder {
  readonly #nextLine: () => number;
  readonly #check = new Windows1252Check();
  #unfinishedLine: Buffer = Buffer.alloc(0);
  #encoding: 'UTF-8' | 'Windows-1252' | undefined;

  constructor(nextLine: () => number) {
    this.#nextLine = nextLine;
  }

  write(chunk: Buffer): string {
    const bytes = Buffer.concat([this.#unfinishedLine, chunk]);
    // Any ASCII byte ends a character. JSON may have no line ends at all, so a closing brace will do.
    const end =
      Math.max(bytes.lastIndexOf('\n'), bytes.lastIndexOf('\r'), bytes.lastIndexOf('}'), bytes.lastIndexOf('"')) + 1;
    this.#unfinishedLine = bytes.subarray(end);
    if (this.#unfinishedLine.length > MAX_ROW_CHARACTERS) throw rowTooLong(this.#nextLine());
    return this.#decodeLines(bytes.subarray(0, end));
  }

  end(): string {
    return this.#decodeLines(this.#unfinishedLine);
  }

  #decodeLines(bytes: Buffer): string {
    if (this.#encoding === 'UTF-8' && isUtf8(bytes)) return bytes.toString();
    const raw = bytes.toString('latin1');
    const shift = raw.search(SHIFT_TO_JIS);
    if (shift >= 0) throw unlikely(this.#nextLine() + countLineEnds(raw.slice(0, shift)));
    if (!NOT_ASCII.test(raw)) return raw;
    for (const [index, line] of raw.split(/\r\n?|\n/).entries()) {
      if (NOT_ASCII.test(line)) this.#weigh(line, this.#nextLine() + index);
    }
    if (this.#check.unlikelyLine !== undefined) throw unlikely(this.#check.unlikelyLine);
    return decode(bytes, this.#encoding!);
  }

  #weigh(line: string, number: number): void {
    const bytes = Buffer.from(line, 'latin1');
    const encoding = isUtf8(bytes) ? 'UTF-8' : 'Windows-1252';
    if (encoding !== (this.#encoding ??= encoding)) {
      throw new ListProblem(
        phrase`line ${number} is not in ${this.#encoding}, as the lines before it are. ${SET_ENCODING}`,
      );
    }
    if (encoding === 'Windows-1252') this.#check.add(line, decode(bytes, encoding), number);
  }
}

/** UTF-8 needs no iconv-lite, which is slow to load. Its byte order mark is dropped, as iconv-lite would. */
function decode(bytes: Buffer, encoding: 'UTF-8' | 'Windows-1252'): string {
  return encoding === 'UTF-8' ? bytes.toString().replace(/^\ufeff/, '') : loadIconv().decode(bytes, encoding);
}

function unlikely(line: number): ListProblem {
  return new ListProblem(phrase`line ${line} is not UTF-8, and does not look like Windows-1252. ${SET_ENCODING}`);
}
