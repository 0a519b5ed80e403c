import type { Wording } from '../errors/phrase.js';
import { quote } from '../errors/wording.js';

/** What is wrong with an address, and at which index of the text. Not an `Error`: `tryParse` should not pay for a stack. */
export class SyntaxProblem {
  readonly reason: Wording;
  readonly index: number;

  constructor(reason: Wording, index: number) {
    this.reason = reason;
    this.index = index;
  }
}

export function describeCharacter(text: string, index: number): string {
  const point = text.codePointAt(index)!;
  if (point === 0x20) return 'a space';
  if (point === 0x0a || point === 0x0d) return 'a line break';
  const character = String.fromCodePoint(point);
  if (!/[\p{C}\p{Z}]/u.test(character)) return quote(character);
  return `the invisible character U+${point.toString(16).toUpperCase().padStart(4, '0')}`;
}
