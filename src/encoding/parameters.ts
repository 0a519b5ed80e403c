import { encodeWords } from './encoded-words.js';
import { percentEncode, quotedString } from './escapes.js';

const LONGEST_QUOTED_VALUE = 255;
const SECTION_LENGTH = 50;

function fitsInQuotes(value: string): boolean {
  return value.length <= LONGEST_QUOTED_VALUE && !/[^ -~]|=\?|^ | $| {2}/.test(value);
}

/** A MIME parameter as one quoted value or as RFC 2231 sections, which the caller separates with semicolons. */
export function parameterSections(name: string, value: string): string[] {
  if (fitsInQuotes(value)) return [`${name}=${quotedString(value)}`];
  // Many readers look for encoded words after they have undone RFC 2231, and would show another name than this one.
  if (/=\?[^?]*\?[bq]\?/i.test(value)) return [legacyParameterTokens(name, value).join('\r\n ')];
  // RFC 2231 §4.1: the charset stands in the first section only, and every section is starred.
  const sections = ["UTF-8''"];
  for (const character of value) {
    const escaped = percentEncode(character);
    if (sections.at(-1)!.length + escaped.length > SECTION_LENGTH) sections.push(escaped);
    else sections[sections.length - 1] += escaped;
  }
  if (sections.length === 1) return [`${name}*=${sections[0]}`];
  return sections.map((section, index) => `${name}*${index}*=${section}`);
}

/** A parameter as tokens with encoded words in quotes. No RFC allows it, but some Outlook and QQ versions read nothing else. */
export function legacyParameterTokens(name: string, value: string): string[] {
  if (fitsInQuotes(value)) return [`${name}=${quotedString(value)}`];
  return `${name}="${encodeWords(value, 'B', 64).join(' ')}"`.split(' ');
}
