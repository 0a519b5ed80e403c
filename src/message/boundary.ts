import { randomUUID } from 'node:crypto';
import { Invalid } from '../checking/input.js';

const MAX_LENGTH = 70;

/** `=_` can occur in neither quoted-printable nor base64. */
export function randomBoundary(): string {
  return `=_${randomUUID().replaceAll('-', '')}`;
}

/** RFC 2046 §5.1.1. */
export function readBoundary(text: string): string {
  if (text.length <= MAX_LENGTH && /^[\w'()+,./:=? -]*[\w'()+,./:=?-]$/.test(text)) return text;
  throw new Invalid(
    `must be 1 to ${MAX_LENGTH} letters, digits or characters of '()+_,-./:=? and may not end in a space`,
  );
}

/** Differs in its first character, because no boundary may start with another (RFC 2046 §5.1.2). */
export function boundaryAtDepth(outermost: string, depth: number): string {
  if (depth === 0) return outermost;
  return `${'abcd'.replace(outermost[0]!, '')[depth - 1]}${outermost}`.slice(0, MAX_LENGTH).trimEnd();
}
