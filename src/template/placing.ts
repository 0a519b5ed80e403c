// Fits each value to the place where it stands. Escaping for HTML is enough between tags, but in a link's query a
// value must be percent-encoded, and in a tag or in CSS it must not add anything. What cannot be fitted is refused.
import { decodeHTMLAttribute } from 'entities/decode';
import { escapeBytes, percentEncode } from '../encoding/header-text.js';
import { quote } from '../errors/wording.js';
import { HtmlPosition, lastWordOf } from './html-position.js';
import { escapeHtml, type Merged, Value, type ValueFacts } from './merged.js';
import { RefusedValue } from './rendering.js';

const LINK_ATTRIBUTES = new Set(['href', 'action', 'formaction', 'xlink:href']);
const IMAGE_ATTRIBUTES = new Set(['src', 'srcset', 'background', 'poster']);
const SCRIPT_URL = /^(?:javascript:|vbscript:|data:(?:text\/html|application\/xhtml))/i;
const PARAMETERS = /^&?[\w.[\]-]+=[^\s&]*(?:&[\w.[\]-]+=[^\s&]*)*$/;
const IF_TRUSTED = 'Correct the value, or if you trust the whole column, add "| raw".';

/** Says whether a text is one that the template itself has in quotes, and so is no reader's. */
export type IsOwnText = (text: string) => boolean;

/** Places the values of a plain text, in which only its links need care. */
export function placeInText(merged: Merged): Merged {
  let word = '';
  return withoutEmpty(merged).map((piece) => {
    const text = piece instanceof Value && endsInParameter(word) ? forQuery(piece) : undefined;
    const placed = text === undefined ? piece : new Value(text, text);
    word = lastWordOf(word, String(placed));
    return placed;
  });
}

/** Whether a word is a URL that has got as far as the value of a parameter. */
function endsInParameter(word: string): boolean {
  const equals = word.lastIndexOf('=');
  if (equals < 0 || !/^[\w.~%+:/@-]*$/.test(word.slice(equals + 1))) return false;
  const start = word.search(/https?:\/\/|www\.|mailto:/i);
  return start >= 0 && word.slice(start, equals).includes('?');
}

export function withoutEmpty(merged: Merged): Merged {
  return merged.filter((piece) => String(piece) !== '');
}

/** Places the values of HTML. Throws `RefusedValue`. */
export function placeInHtml(merged: Merged, isOwnText: IsOwnText): Merged {
  const position = new HtmlPosition();
  const placed: (string | Value)[] = [];
  const put = (piece: string | Value): void => {
    placed.push(piece);
    position.advance(typeof piece === 'string' ? piece : piece.written);
  };
  for (const [index, piece] of merged.entries()) {
    if (typeof piece === 'string') put(piece);
    else if (piece.written !== '') put(fit(piece, position, isOwnText, () => merged.slice(index + 1, index + 9)));
    // Without quotes, an empty value would make the next attribute the value of this one.
    else if (position.mode === 'beforeValue' && /^\s/.test(String(merged[index + 1]))) put('""');
  }
  return placed;
}

function fit(value: Value, position: HtmlPosition, isOwnText: IsOwnText, following: () => Merged): string | Value {
  const { mode, tag, content } = position;
  if (mode === 'text' || mode === 'comment' || (mode === 'rawText' && tag !== 'style')) {
    if (value.facts.isMarkup) return value.written;
    return mode === 'text' && endsInParameter(content) ? escaped(forQuery(value)) : value;
  }
  if (mode === 'rawText') {
    // A style sheet has no entities.
    const css = forCss(value, content, isOwnText).replaceAll('<', '\\3c ');
    return new Value(css, css, { isStyling: true });
  }
  if (mode === 'beforeValue' || mode === 'value') {
    const fitted = inAttribute(value, position, isOwnText, following);
    if (mode === 'value' && position.quote) return fitted;
    const written = fitted.written.replace(/[\t\n\f\r =`]/g, (char) => `&#${char.charCodeAt(0)};`);
    return new Value(fitted.text, written, fitted.facts);
  }
  // It may finish a name, as in `<h{{ level }}>`. After a bare `<`, what does not start with a letter is text.
  const isName = mode !== 'tag' && /^[^\s/=]+$/.test(value.text);
  if (isName || isOwnText(value.text) || (tag === '' && !/^[a-z/]/i.test(value.text))) return value.written;
  throw new RefusedValue(`${quote(value.text)} stands inside a tag, where it would add an attribute. ${IF_TRUSTED}`);
}

function escaped(text: string, facts?: ValueFacts): Value {
  return new Value(text, escapeHtml(text), facts);
}

function inAttribute(value: Value, position: HtmlPosition, isOwnText: IsOwnText, following: () => Merged): Value {
  const { attribute, content } = position;
  const decoded = content.includes('&') ? decodeHTMLAttribute(content) : content;
  const before = attribute === 'srcset' ? decoded.split(/,\s+/).at(-1)! : decoded;
  if (attribute === 'style') return escaped(forCss(value, before, isOwnText));
  if (attribute === 'class' || attribute === 'id') return new Value(value.text, value.written, { isStyling: true });
  const role = LINK_ATTRIBUTES.has(attribute) ? 'link' : IMAGE_ATTRIBUTES.has(attribute) ? 'image' : undefined;
  if (!role) return value;
  if (/[?#]/.test(before)) return escaped(inQueryOrFragment(value, before));
  if (/[:/]/.test(before) && !/^\s*(?:cid|data):[^,]*$/i.test(before)) return inPath(value, following);
  // Several values, or a value and the text after it, can spell a scheme together.
  refuseScript(
    value,
    before + value.text + following().reduce<string>((all, piece) => all + String(piece).slice(0, 40), ''),
  );
  return new Value(value.text, value.written, { startsUrl: { role, before } });
}

/** A value may be the whole rest of a URL. If the template goes on with the path, the value must not cut that off. */
function inPath(value: Value, following: () => Merged): Value {
  if (!/[?#]/.test(value.text) || !/^[/.?]/.test(String(following()[0] ?? ''))) return value;
  return escaped(value.text.replace(/[?#]/g, percentEncode));
}

function refuseScript(value: Value, url: string): void {
  // Browsers skip white space and control characters in a scheme.
  if (!SCRIPT_URL.test(url.replace(/[\0- ]+/g, ''))) return;
  throw new RefusedValue(`${quote(value.text)} would make a link that runs a script. Give an https:// URL.`);
}

function inQueryOrFragment(value: Value, before: string): string {
  // A value may be whole parameters, as in `?{{ utm }}`, or the whole fragment.
  const startsParameter = /[?&]$/.test(before) || (value.text.startsWith('&') && !before.endsWith('='));
  if (startsParameter && PARAMETERS.test(value.text)) return value.text;
  return /#[^=]*$/.test(before) ? value.text : forQuery(value);
}

export function forQuery({ text, facts }: Value): string {
  return facts.isEncoded || isPercentEncoded(text) ? text : percentEncode(text);
}

/** Whether a cell has been encoded already: it has escapes, and nothing that an encoder would have escaped. */
function isPercentEncoded(text: string): boolean {
  if (!text.includes('%') || !/^[\w.~!*'()%+-]+$/.test(text)) return false;
  try {
    return decodeURIComponent(text) !== text;
  } catch {
    return false;
  }
}

/** The strings, comments and URLs of CSS that are closed, inside which nothing has its usual meaning. */
const CLOSED_CSS =
  /url\(\s*(?:"[^"]*"|'[^']*'|[^"')]*)\s*\)|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\/\*[^]*?\*\/|(url\([^]*|["'][^]*)/gi;

function forCss(value: Value, before: string, isOwnText: IsOwnText): string {
  const { text } = value;
  let open = '';
  const outline = before.replace(CLOSED_CSS, (_, unclosed?: string) => ((open = unclosed ?? ''), '_'));
  if (/^url\(/i.test(open)) {
    const url = open.replace(/^url\(\s*["']?/i, '');
    refuseScript(value, url + text);
    const unsafe = /^data:image\//i.test(url + text) ? /[\s"'()\\<>]/g : /[\s"'()\\<>;{}]/g;
    return (/[?#]/.test(url) ? inQueryOrFragment(value, url) : text).replace(unsafe, (char) => escapeBytes(char, '%'));
  }
  if (open) return text.replace(/[\n\r\f"'\\;{}]/g, (char) => `\\${char.charCodeAt(0).toString(16)} `);
  const isInDeclaration = /:[^;{}]*$/.test(outline);
  // A list of fonts has quotes and a colour has brackets, which are harmless as long as they are closed.
  const bare = text.replace(/"[\p{L}\d _-]*"|'[\p{L}\d _-]*'|(?<!url|expression)\([\w\s.,%#/+-]*\)|;\s*$/giu, '');
  if ((!/[;{}()[\]"'\\<>@]|\/\*/.test(bare) && (isInDeclaration || !bare.includes(':'))) || isOwnText(text))
    return text;
  throw new RefusedValue(`${quote(text)} stands in a style, where it would add CSS of its own. ${IF_TRUSTED}`);
}
