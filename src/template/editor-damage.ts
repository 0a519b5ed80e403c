// Undoes what editors do to the Liquid tags in a template. They percent-encode a tag in a link, write its quotes and
// spaces as entities, and curl its quotes. Liquid would then send the tag unmerged, or misread it.
import { unescape } from 'node:querystring';
import { decodeHTML } from 'entities/decode';

const RAW_BLOCK = /\{%-?\s*raw\s*-?%\}[^]*?\{%-?\s*endraw\s*-?%\}/;
const TAG = /\{\{[^]*?\}\}|\{%[^]*?%\}/;
const ENCODED_OUTPUT = /%7B%7B(?=(?:%20|[ +-])*[a-z_\u00a1-\uffff])[^\n<>]{1,500}?%7D%7D/;
const ENCODED_TAG = /%7B%(?:25)?(?:%20|[ +-])*(?:if|els|unless|end|for|case|when|assign)[^\n<>]{0,500}?%(?:25)?%7D/;
const ANY = new RegExp([RAW_BLOCK, TAG, ENCODED_OUTPUT, ENCODED_TAG].map(({ source }) => source).join('|'), 'gi');
/** A string in straight quotes is the author's text, and stays as it is. */
const STRING = String.raw`"[^"]*"|'[^']*'`;
const ESCAPE = new RegExp(String.raw`${STRING}|(&#?\w+;|(?:%[\dA-F]{2})+|\u00a0)`, 'gi');
const CURLED = new RegExp(String.raw`${STRING}|[“„”]([^"“„”]*)[“”]|[‘‚]([^"‘’]*)[’‘]`, 'g');

/** No line is added or lost, so that messages name the lines of the file. */
export function repairTags(source: string): string {
  return source.replace(ANY, (found) => {
    if (/^\{%-?\s*(?:raw|#)/.test(found)) return found;
    const tag = found.startsWith('%') ? decodeTag(found) : found;
    const inside = tag
      .slice(2, -2)
      .replace(ESCAPE, (whole, escape?: string) => (escape ? decodeHTML(unescape(escape)).replace(/\s/g, ' ') : whole))
      .replace(CURLED, (whole, double?: string, single?: string) =>
        /^["']/.test(whole) ? whole : `"${double ?? single}"`,
      );
    return tag.slice(0, 2) + inside + tag.slice(-2);
  });
}

function decodeTag(encoded: string): string {
  const spaced = encoded.replaceAll('+', ' ');
  return spaced.replace(/(?:%[\dA-F]{2})+/gi, (run) => unescape(run).replace(/\s/g, ' '));
}
