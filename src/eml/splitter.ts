// Finds where each part lies in the source (RFC 2046 §5.1). It copies no body, so every part can be given back exactly.
import { quote } from '../errors/wording.js';
import { type Content, isEncoded, isMessage, isMultipart, readContent } from './content-fields.js';
import { requireMailHeader } from './file-kinds.js';
import type { SourceField } from './header.js';
import type { LimitTracker } from './limits.js';
import type { Warn } from './warnings.js';

const DASH = 0x2d;
const CAPITAL_F = 0x46;
/** A boundary comes from a header line, and transport padding may follow it. */
const LONGEST_DELIMITER = 4096;
const MBOX_SEPARATOR = /^From \S+ +\w{3} \w{3} [ \d]?\d \d\d:\d\d/;

/** Where a part lies, as offsets in its source. */
export interface Span {
  start: number;
  bodyStart: number;
  end: number;
  bodyLines: number;
  depth: number;
  fields: SourceField[];
  content: Content;
  children: Span[];
}

interface Position {
  offset: number;
  line: number;
}

interface OpenPart {
  span: Span;
  firstBodyLine: number;
  /** A multipart has one until its closing delimiter. It is empty while it is unknown. */
  boundary?: string;
}

export class Splitter {
  readonly #limitTracker: LimitTracker;
  readonly #warn: Warn;
  readonly #rootDepth: number;
  readonly #cutter = new LineSplitter({
    wants: (firstByte, length) => this.#wants(firstByte, length),
    read: (line) => this.#read(line),
  });
  /** The parts whose header has been read and whose end has not, outermost first. */
  readonly #open: OpenPart[] = [];
  #header: { reader: HeaderReader; start: number; bytes: number } | undefined;
  #root: Span | undefined;
  #isMbox = false;

  /** `depth` is 0 for a file, and more for a message that was attached in an encoding. */
  constructor(limitTracker: LimitTracker, warn: Warn, depth: number) {
    this.#limitTracker = limitTracker;
    this.#warn = warn;
    this.#rootDepth = depth;
    this.#beginPart(depth === 0 ? 'file' : 'attached message', 0);
  }

  write(chunk: Buffer): void {
    this.#cutter.write(chunk);
  }

  end(): Span {
    const { bytes, lines } = this.#cutter.end();
    const end = { offset: bytes, line: lines };
    while (this.#header) this.#endHeader(end);
    this.#closeParts(0, end);
    return this.#root!;
  }

  #wants(firstByte: number, length: number): boolean {
    if (this.#header) {
      // One byte may be the CR of the empty line, which is not counted.
      this.#limitTracker.checkHeader(this.#header.bytes + length - 1);
      return true;
    }
    return length <= LONGEST_DELIMITER && (firstByte === DASH || (firstByte === CAPITAL_F && this.#isMbox));
  }

  #read(line: Line): void {
    if (line.text.startsWith('--') && this.#readDelimiter(line)) return;
    if (this.#header) {
      this.#header.bytes = line.end - this.#header.start;
      if (!this.#header.reader.add(line)) this.#endHeader({ offset: line.end, line: line.number + 1 });
    } else if (this.#isMbox && line.followsEmpty && MBOX_SEPARATOR.test(line.text)) {
      this.#warn('This looks like an mbox file of several messages; all of it was read as the first. Split it first.');
    }
  }

  /** A delimiter of any open multipart ends all that lies inside it, closed or not. */
  #readDelimiter(line: Line): boolean {
    const text = line.text.slice(2).trimEnd();
    const closed = text.endsWith('--') ? text.slice(0, -2) : undefined;
    this.#guessBoundary(text);
    const index = this.#open.findLastIndex(({ boundary }) => boundary && (boundary === text || boundary === closed));
    const multipart = this.#open[index];
    if (!multipart) return false;
    const end = { offset: line.start - line.endingBefore, line: line.number - (line.followsEmpty ? 1 : 0) };
    while (this.#header) this.#endHeader(end);
    this.#closeParts(index + 1, end);
    if (multipart.boundary === text) this.#beginPart('part', line.end);
    else multipart.boundary = undefined;
    return true;
  }

  #guessBoundary(text: string): void {
    const innermost = this.#open.at(-1);
    if (innermost?.boundary !== '' || !/^\S+$/.test(text)) return;
    innermost.boundary = text;
    this.#warn(`A multipart names no boundary; it was split at ${quote(text)}.`);
  }

  #beginPart(owner: ConstructorParameters<typeof HeaderReader>[0], start: number): void {
    this.#limitTracker.addPart(this.#rootDepth + this.#open.length);
    this.#header = { reader: new HeaderReader(owner, this.#warn), start, bytes: 0 };
  }

  #endHeader(end: Position): void {
    const { reader, start, bytes } = this.#header!;
    const { fields, strays } = reader;
    const depth = this.#rootDepth + this.#open.length;
    this.#header = undefined;
    this.#limitTracker.addHeader(bytes);
    if (depth === 0) {
      requireMailHeader(fields);
      this.#isMbox = reader.startsLikeMbox;
    }
    if (strays[0]) this.#warn(`No empty line ends a header; the body was taken to start at ${quote(strays[0].text)}.`);
    const parent = this.#open.at(-1)?.span;
    const content = readContent(fields, parent?.content, this.#warn);
    const bodyStart = strays[0]?.start ?? Math.max(start, end.offset);
    const span: Span = { start, bodyStart, end: bodyStart, bodyLines: 0, depth, fields, content, children: [] };
    parent?.children.push(span);
    this.#root ??= span;
    const boundary = isMultipart(content) ? (content.type.parameters.get('boundary') ?? '').trimEnd() : undefined;
    this.#open.push({ span, firstBodyLine: strays[0]?.number ?? end.line, boundary });
    if (isMessage(content) && !isEncoded(content)) this.#beginPart('attached message', bodyStart);
    for (const line of strays) this.#read(line);
  }

  #closeParts(keep: number, end: Position): void {
    for (const { span, firstBodyLine, boundary } of this.#open.splice(keep)) {
      // The line end that looked like the end of a header may have been the start of this delimiter.
      span.end = Math.max(span.start, end.offset);
      span.bodyStart = Math.min(span.bodyStart, span.end);
      span.bodyLines = span.bodyStart < span.end ? end.line - firstBodyLine : 0;
      if (!isMultipart(span.content)) continue;
      if (span.children.length === 0) {
        this.#warn(`A ${span.content.type.value} holds no parts; it was read as text/plain.`);
        span.content.type.value = 'text/plain';
      } else if (boundary) {
        this.#warn(`The closing boundary ${quote(boundary)} is missing; the message may have been cut short.`);
      }
    }
  }
}

const FIELD_NAME = /^([!-9;-~]+)[ \t]*:/;
const BYTE_ORDER_MARK = /^\xef\xbb\xbf/;
const MAX_STRAY_LINES = 10;

/**
 * Collects the lines of one header. A stray line, which neither starts nor continues a field, is held back:
 * if a field follows, the sender folded badly; if none does, the sender left out the empty line before the body.
 */
class HeaderReader {
  readonly fields: SourceField[] = [];
  /** When the header has ended, these lines are body. */
  strays: Line[] = [];
  startsLikeMbox = false;
  readonly #isMessage: boolean;
  readonly #isFile: boolean;
  readonly #warn: Warn;
  #lastLine: Line | undefined;

  constructor(owner: 'file' | 'attached message' | 'part', warn: Warn) {
    this.#isMessage = owner !== 'part';
    this.#isFile = owner === 'file';
    this.#warn = warn;
  }

  /** Takes a line, and says whether the header goes on. */
  add(line: Line): boolean {
    const isFirst = this.fields.length === 0;
    const text = isFirst && this.#isMessage ? line.text.replace(BYTE_ORDER_MARK, '') : line.text;
    // A file's header cannot be empty, so empty lines above it mean nothing.
    if (isFirst && this.#isFile && text.trim() === '') return true;
    if (text === '' || text === '\r') {
      if (this.strays.length > 0) this.strays.push(line);
      return false;
    }
    const name = text.startsWith('--') ? undefined : FIELD_NAME.exec(text)?.[1];
    if (name !== undefined) {
      this.#absorbStrays();
      this.fields.push({ name, raw: text });
      this.#lastLine = line;
    } else if (isFirst && this.#isMessage && /^>?From /.test(text)) {
      this.startsLikeMbox = true;
    } else if (!isFirst && this.strays.length === 0 && /^[ \t]/.test(text)) {
      this.#continueField(line);
    } else {
      return this.#addStray(line);
    }
    return true;
  }

  #addStray(line: Line): boolean {
    const mayBeDelimiter = line.text.startsWith('--') && this.fields.length > 0;
    this.strays.push(line);
    if (mayBeDelimiter || (this.fields.length === 0 && !this.#isFile)) return false;
    if (this.strays.length === 1 && /[;,]$/.test(this.#lastLine?.text ?? '') && /[=@]/.test(line.text)) {
      this.#absorbStrays();
    }
    return this.strays.length <= MAX_STRAY_LINES;
  }

  #absorbStrays(): void {
    const field = this.fields.at(-1);
    for (const line of this.strays) {
      const fate = field ? `read as part of ${quote(field.name)}` : 'skipped';
      this.#warn(`The header line ${quote(line.text)} is no field; it was ${fate}.`);
      if (field) this.#continueField(line);
    }
    this.strays = [];
  }

  #continueField(line: Line): void {
    this.fields.at(-1)!.raw += this.#lastLine!.ending + line.text;
    this.#lastLine = line;
  }
}

const LF = 0x0a;
const CR = 0x0d;

export interface Line {
  /** The text has one character for each byte, and no line end. */
  text: string;
  ending: '\r\n' | '\n' | '';
  /** The offset of its first byte, and that of the next line. */
  start: number;
  end: number;
  /** How many lines come before it. */
  number: number;
  /** The line end before it, which belongs to a delimiter (RFC 2046 §5.1.1), and whether that line was empty. */
  endingBefore: number;
  followsEmpty: boolean;
}

interface LineReader {
  /** Whether a line with this first byte, and this many bytes so far, can still matter. */
  wants(firstByte: number, length: number): boolean;
  read(line: Line): void;
}

/** Cuts chunks into lines. It keeps no chunk, and builds only the lines that its reader wants: most are body. */
class LineSplitter {
  readonly #reader: LineReader;
  #start = 0;
  #length = 0;
  #number = 0;
  #firstByte = 0;
  #lastByte = 0;
  #endingBefore = 0;
  #followsEmpty = false;
  #text: string | undefined = '';

  constructor(reader: LineReader) {
    this.#reader = reader;
  }

  write(chunk: Buffer): void {
    for (let at = 0; at < chunk.length;) {
      const lineFeed = chunk[at] === LF ? at : chunk.indexOf(LF, at);
      const end = lineFeed < 0 ? chunk.length : lineFeed;
      if (this.#length === 0) this.#firstByte = chunk[at]!;
      if (end > at) this.#lastByte = chunk[end - 1]!;
      this.#length += end - at;
      const isWanted = this.#text !== undefined && this.#reader.wants(this.#firstByte, this.#length);
      this.#text = isWanted ? this.#text + chunk.toString('latin1', at, end) : undefined;
      if (lineFeed >= 0) this.#endLine(this.#lastByte === CR ? '\r\n' : '\n');
      at = end + 1;
    }
  }

  /** Ends the last line, and gives the size of the whole. */
  end(): { bytes: number; lines: number } {
    if (this.#length > 0) this.#endLine('');
    return { bytes: this.#start, lines: this.#number };
  }

  #endLine(ending: Line['ending']): void {
    const start = this.#start;
    const end = start + this.#length + (ending ? 1 : 0);
    if (this.#text !== undefined) {
      const text = ending === '\r\n' ? this.#text.slice(0, -1) : this.#text;
      const [number, endingBefore, followsEmpty] = [this.#number, this.#endingBefore, this.#followsEmpty];
      this.#reader.read({ text, ending, start, end, number, endingBefore, followsEmpty });
    }
    this.#start = end;
    this.#number++;
    this.#endingBefore = ending.length;
    this.#followsEmpty = end - start === ending.length;
    this.#length = this.#lastByte = 0;
    this.#text = '';
  }
}
