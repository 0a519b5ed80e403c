// A row as JSON that keeps what plain JSON would change, so that a worker renders what one machine would.
import { isRecord } from '../checking/input.js';
import { enforceLimit } from '../checking/limits.js';
import { MailError, toMailError } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import type { Reader } from '../newsletter/reader.js';

type Row = Reader['row'];

const MAX_ROW_CHARACTERS = 1_000_000;
const PLAIN_OBJECT = '[object Object]';
/** Starts a string that stands for something else. The next character says for what. */
const MARK = '\0';
const REVIVERS: Record<string, (text: string) => unknown> = {
  s: String,
  n: Number,
  b: BigInt,
  d: (text) => new Date(Number(text)),
};

export function packRow(row: Row): string {
  try {
    const packed = JSON.stringify(row, function (this: Row, name: string, value: unknown): unknown {
      const original = this[name];
      if (original instanceof Date) return `${MARK}d${original.getTime()}`;
      if (typeof value === 'bigint') return `${MARK}b${value}`;
      if (typeof value === 'number' && !Number.isFinite(value)) return `${MARK}n${value}`;
      if (typeof value === 'function' || (isRecord(original) && !rendersAlike(original, value))) {
        throw new MailError(
          'INVALID_INPUT',
          `The field ${quote(name)} cannot be stored in a queue. Make it plain data, or leave it out.`,
        );
      }
      return typeof value === 'string' && value.startsWith(MARK) ? `${MARK}s${value}` : value;
    });
    enforceLimit('The length of a queued row', packed.length, MAX_ROW_CHARACTERS, 'Leave out unused fields.');
    return packed;
  } catch (error) {
    throw toMailError(error, 'INVALID_INPUT', 'Cannot store the row');
  }
}

/** A template prints an object's `toString()`, and JSON keeps its `toJSON()` or else its fields. A URL's two agree. */
function rendersAlike(original: object, json: unknown): boolean {
  const { toString } = original as { toString?: unknown };
  const text: unknown = typeof toString === 'function' ? toString.call(original) : PLAIN_OBJECT;
  return json === original ? text === PLAIN_OBJECT : json === text;
}

export function unpackRow(packed: string): Row {
  return JSON.parse(packed, (_, value: unknown) =>
    typeof value === 'string' && value.startsWith(MARK) ? REVIVERS[value[1]!]!(value.slice(2)) : value,
  ) as Row;
}
