const LF = 0x0a;
const CR = 0x0d;

export interface Line {
  /** Without its line end, one character for each byte. */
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

export interface LineReader {
  /** Whether a line with this first byte, and this many bytes so far, can still matter. */
  wants(firstByte: number, length: number): boolean;
  read(line: Line): void;
}

/** Cuts chunks into lines. It keeps no chunk, and builds only the lines that its reader wants: most are body. */
export class LineCutter {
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
