/** Writes each UTF-8 byte of `text` as `marker` and two upper-case hexadecimal digits. */
export function escapeBytes(text: string, marker: string): string {
  return Buffer.from(text).toString('hex').toUpperCase().replace(/../g, `${marker}$&`);
}

/** Percent-encodes all but the unreserved characters of RFC 3986. `encodeURIComponent` leaves `'()*` and can throw. */
export function percentEncode(text: string): string {
  return text.replace(/[^\w.~-]+/g, (run) => escapeBytes(run, '%'));
}

/** RFC 5322 §3.2.4. */
export function quotedString(text: string): string {
  return `"${text.replace(/["\\]/g, '\\$&')}"`;
}
