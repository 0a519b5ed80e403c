import libmime from 'libmime';
import { decodeWords } from './header-text.js';
import type { Warn } from './warnings.js';

/** A field such as Content-Type (RFC 2045 §5.1). */
export interface Parameterized {
  /** In lower case. */
  value: string;
  /** By their names in lower case, with RFC 2231 undone. */
  parameters: ReadonlyMap<string, string>;
}

const MISSING_SEMICOLON = /^([\w/.+-]+)[ \t]+(?=[\w*-]+=)/;
const MISSING_DISPOSITION = /^(?=filename[*\d]*=)/i;
/** As in `filename=Report (1).pdf`, where the brackets are no comment. */
const NAME_WITH_BRACKETS =
  /(;[ \t]{0,20}(?:file)?name=)([^";(]{0,255}\([^";)]{0,255}\)[^";]{0,255}\.\w{1,10})(?=;|$)/gi;

export function readParameterized(written: string, warn: Warn = () => {}): Parameterized {
  const mended = written
    .replace(MISSING_DISPOSITION, ';')
    .replace(MISSING_SEMICOLON, '$1;')
    .replace(NAME_WITH_BRACKETS, '$1"$2"');
  const parsed = libmime.parseHeaderValue(mended, { stripComments: true });
  const parameters = new Map(Object.entries(parsed.params));
  for (const name of ['name', 'filename']) {
    const value = parameters.get(name);
    // No RFC allows encoded words here, yet most senders write them. What RFC 2231 gave must not be decoded twice.
    if (value && !parsed.decodedParams.includes(name)) parameters.set(name, decodeWords(value, warn));
  }
  return { value: parsed.value.trim().toLowerCase(), parameters };
}
