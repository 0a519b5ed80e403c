/** A line of a message may not be longer, without its CRLF (RFC 5322 §2.1.1). */
export const MAX_LINE_OCTETS = 998;

const CR = 13;
const LF = 10;

/** Turns every CR, LF and CRLF into CRLF (RFC 5321 §2.3.8). */
export function toCrlf(text: string): string {
  return text.includes('\r') ? text.replace(/\r\n?|\n/g, '\r\n') : text.replaceAll('\n', '\r\n');
}

/** `toCrlf` for bytes that come in chunks. */
export class CrlfConverter {
  #afterCr = false;

  /** Always returns new memory. */
  convert(chunk: Buffer): Buffer {
    const text = chunk.toString('latin1', this.#afterCr && chunk[0] === LF ? 1 : 0);
    if (chunk.length > 0) this.#afterCr = chunk.at(-1) === CR;
    return Buffer.from(toCrlf(text), 'latin1');
  }
}

/** Finds what keeps CRLF text from travelling unencoded (RFC 2045 §2.8), over any number of chunks. */
export class LineInspector {
  /** Such as "line 3 is longer than 998 octets". */
  problem: string | undefined;
  #line = 1;
  #column = 0;

  inspect(chunk: Buffer): this {
    const nul = chunk.indexOf(0);
    for (let start = 0; start < chunk.length && !this.problem;) {
      const lineFeed = chunk.indexOf(LF, start);
      const end = lineFeed < 0 ? chunk.length : lineFeed;
      const octets = this.#column + end - start;
      if (nul >= 0 && nul < end) this.problem = `line ${this.#line} holds a NUL byte`;
      else if (octets - (chunk[end - 1] === CR || end === 0 ? 1 : 0) > MAX_LINE_OCTETS) {
        this.problem = `line ${this.#line} is longer than ${MAX_LINE_OCTETS} octets`;
      }
      this.#column = lineFeed < 0 ? octets : 0;
      if (lineFeed >= 0) this.#line++;
      start = end + 1;
    }
    return this;
  }
}

export interface HeaderField {
  /** In lower case; empty for a line that is no field. */
  name: string;
  /** The whole field with its continuation lines and CRLF, one character for each byte. */
  raw: string;
}

/** Splits a CRLF header, without the empty line, into its fields. */
export function splitFields(header: Buffer): HeaderField[] {
  const fields = header
    .toString('latin1')
    .split(/(?<=\r\n)(?![ \t])/)
    .filter(Boolean);
  return fields.map((raw) => ({ name: /^([!-9;-~]+)[ \t]*:/.exec(raw)?.[1]?.toLowerCase() ?? '', raw }));
}

/** What follows the first colon, unfolded. */
export function valueOf({ raw }: HeaderField): string {
  return raw.slice(raw.indexOf(':') + 1).replaceAll('\r\n', '');
}
