// The few ASN.1 values that a certificate needs, in the Distinguished Encoding Rules of X.690.

export function tagged(tag: number, ...contents: Uint8Array[]): Buffer {
  const body = Buffer.concat(contents);
  const length = body.length < 0x80 ? [body.length] : longLength(body.length);
  return Buffer.concat([Buffer.from([tag, ...length]), body]);
}

function longLength(length: number): number[] {
  const digits = digitsOf(length, 256);
  return [0x80 | digits.length, ...digits];
}

function digitsOf(value: number, base: number): number[] {
  return value < base ? [value] : [...digitsOf(Math.floor(value / base), base), value % base];
}

export const TRUE = tagged(0x01, Buffer.from([0xff]));
export const integer = (bigEndian: Uint8Array): Buffer => tagged(0x02, bigEndian);
export const bitString = (bytes: Uint8Array): Buffer => tagged(0x03, Buffer.from([0]), bytes);
export const octetString = (bytes: Uint8Array): Buffer => tagged(0x04, bytes);
export const utf8String = (text: string): Buffer => tagged(0x0c, Buffer.from(text));
export const sequence = (...items: Uint8Array[]): Buffer => tagged(0x30, ...items);
export const setOf = (item: Uint8Array): Buffer => tagged(0x31, item);

export function objectId(dotted: string): Buffer {
  const [first, second, ...rest] = dotted.split('.').map(Number);
  const bytes = [first! * 40 + second!, ...rest].flatMap((arc) =>
    digitsOf(arc, 128).map((digit, i, all) => (i < all.length - 1 ? digit | 0x80 : digit)),
  );
  return tagged(0x06, Buffer.from(bytes));
}

/** A date is written as UTCTime up to 2049, and as GeneralizedTime after (RFC 5280 §4.1.2.5). */
export function time(date: Date): Buffer {
  const text = `${date.toISOString().slice(0, 19).replace(/\D/g, '')}Z`;
  const year = date.getUTCFullYear();
  return year >= 1950 && year < 2050 ? tagged(0x17, Buffer.from(text.slice(2))) : tagged(0x18, Buffer.from(text));
}
