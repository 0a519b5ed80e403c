import { InvalidArgumentError } from 'commander';

const UNIT_MS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const UNIT = '(s|sec|seconds?|m|min|minutes?|h|hours?|d|days?)';

/** For a flag that may be repeated. */
export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** For a flag that would otherwise take `-` for the name of a file. */
export function parsePath(text: string): string {
  if (text !== '' && text !== '-') return text;
  throw new InvalidArgumentError('It must be a path, and cannot be standard input or output.');
}

export function collectPaths(text: string, earlier?: string[]): string[] {
  return collect(parsePath(text), earlier);
}

export function parseCount(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number of at least 1.');
}

/** In milliseconds. A bare number is seconds. */
export function parseDuration(text: string): number {
  const [, amount, unit = 's'] = new RegExp(`^(\\d+(?:\\.\\d+)?) ?${UNIT}?$`).exec(text) ?? [];
  const ms = Math.round(Number(amount) * UNIT_MS[unit[0]!]!);
  if (ms >= 1 && ms <= 24 * UNIT_MS.d!) return ms;
  throw new InvalidArgumentError('It must be a time of up to 24 days, such as 30s or 5m.');
}

export function parseRate(text: string): { messages: number; perMs: number } {
  const [, messages, amount = '1', unit] = new RegExp(`^([1-9]\\d{0,8})/([1-9]\\d*)?${UNIT}$`).exec(text) ?? [];
  if (unit) return { messages: Number(messages), perMs: parseDuration(amount + unit) };
  throw new InvalidArgumentError('It must be messages per time, such as 10/s, 30/min or 500/2h.');
}
