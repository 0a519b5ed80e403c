import type { Reply } from './mail-error.js';

const UNPRINTABLE = /[\u007f-\u009f\u200b\u200e\u200f\u2028-\u202e\u2066-\u2069\ufeff]/g;

/** Users' text for an error message: short, quoted, and unable to forge a log line or drive a terminal. */
export function quote(text: string, maxLength = 80): string {
  const shown = text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
  return JSON.stringify(shown).replace(UNPRINTABLE, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** A reply on one line, such as `550 5.1.1 No such user`. */
export function formatReply({ code, enhancedCode, text }: Reply): string {
  return [code, enhancedCode, text.replaceAll('\n', ' ')].filter(Boolean).join(' ');
}
