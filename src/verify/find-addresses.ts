// The search goes from one @ to the next and looks only a bounded way to each side, so its time is linear.
import { unescape as percentDecode } from 'node:querystring';
import { decodeHTML } from 'entities/decode';
import { Address, asciiDomainOf } from '../address/address.js';
import { MailError } from '../errors/mail-error.js';
import { readInput } from '../validation/input.js';
import { hasIcannSuffix } from './traits.js';

export interface FindOptions {
  /**
   * `'common'`, the default, takes letters, digits and `._%+'-` before the `@`.
   * `'rfc5322'` takes all that the standard allows there, quoted strings too, and address literals after it.
   */
  syntax?: 'common' | 'rfc5322';
  /** Keep only domains under an ICANN suffix, which drops `logo@2x.png`. Off by default. */
  icann?: boolean;
}

// Sticky, and matched at the @. A run that is too long for an address is taken too long, so that it fails whole.
const COMMON_LOCAL = /(?<=([\p{L}\p{M}\p{N}._%+'’-]{1,130}))/uy;
const FULL_LOCAL = /(?<=([\p{L}\p{M}\p{N}._%+'’!#$&*/=?^`{|}~-]{1,130}))/uy;
const QUOTED_LOCAL = /(?<=(?<!\\)("(?:[^"\\\r\n]|\\.){1,64}"))/y;
const URL_AUTHORITY = /(?<=:\/\/[\w.:%~+-]{0,130})/y;
const DOMAIN = /@([\p{L}\p{M}\p{N}.-]{1,300})/uy;
const LITERAL = /@(\[[\w:.]{1,50}\])/y;

/** A script's line break or tab right before an address, but not the `\t` of a Windows login such as `CORP\tom`. */
const ESCAPED_SPACE = /(?<!\\|[A-Z]{2})\\[nrt](?=[\p{L}\p{M}\p{N}._%+'-]{1,64}@)/gu;

/** Scripts whose sentences run straight into an address, with no space between. */
const UNSPACED = String.raw`[\p{scx=Han}\p{scx=Hiragana}\p{scx=Katakana}\p{sc=Hangul}\p{sc=Thai}]`;
const PROSE_BEFORE = new RegExp(String.raw`^.*(?:\.{3}|${UNSPACED}(?=[A-Za-z]|\d{5}))`, 'u');
const PROSE_AFTER = new RegExp(String.raw`(?:\.\.|(?<=\.[A-Za-z]+)(?:${UNSPACED}|(?<!\.xn)-[^.]*$)).*`, 'u');
const TOP_LEVEL = /\.(?:[\p{L}\p{M}]{2,}|xn--[a-z\d-]+)$/iu;

/**
 * The addresses in a text or an HTML page, in order and each once.
 *
 * @example
 * findAddresses('Write to ann@example.com, or <a href="mailto:bo@example.org">Bo</a>.'); // two addresses
 */
export function findAddresses(text: string, options: FindOptions = {}): Address[] {
  if (typeof text !== 'string') throw new MailError('INVALID_INPUT', 'findAddresses takes a string.');
  const { isFull, icann } = readInput(
    'INVALID_OPTIONS',
    'options',
    options,
    { known: ['syntax', 'icann'] },
    (input) => ({
      isFull: input.oneOf('syntax', ['common', 'rfc5322']) === 'rfc5322',
      icann: input.boolean('icann'),
    }),
  );
  const found = new Map<string, Address>();
  for (const candidate of candidatesIn(unescaped(text), isFull)) {
    const address = Address.tryParse({ address: candidate });
    if (!address || found.has(address.key)) continue;
    if (!icann || hasIcannSuffix(asciiDomainOf(address))) found.set(address.key, address);
  }
  return [...found.values()];
}

/** Undoes character references and the escapes of scripts, queries and `mailto:` links (RFC 6068), and drops hints for line breaking. */
function unescaped(text: string): string {
  return text
    .replace(/&#?\w{1,32};/g, (reference) => decodeHTML(reference))
    .replace(/\\(?:u[\da-f]{4}|x[\da-f]{2})/gi, (escape) => String.fromCharCode(Number.parseInt(escape.slice(2), 16)))
    .replace(ESCAPED_SPACE, ' ')
    .replace(/https?:\/\/[^\s"<>]+/gi, (link) => link.replace(/\?.*/, (query) => percentDecode(query)))
    .replace(/<wbr ?\/?>|[\u00ad\u200b]/gi, '')
    .replace(/mailto:[^\s"<>]+/gi, (link) => percentDecode(link.replace(/[?&](?:subject|body|to|b?cc)=/gi, ' ')));
}

function* candidatesIn(text: string, isFull: boolean): Generator<string> {
  let previousEnd = 0;
  for (let at = text.indexOf('@'); at >= 0; at = text.indexOf('@', at + 1)) {
    const domain = (isFull && matchAt(LITERAL, text, at)?.[1]) || domainAfter(text, at);
    if (!domain) continue;
    const end = at + 1 + domain.length;
    const local =
      (isFull && matchAt(QUOTED_LOCAL, text, at)?.[1]) || localBefore(text, { previousEnd, at, end }, isFull);
    if (!local || text[end] === '@' || matchAt(URL_AUTHORITY, text, at)) continue;
    previousEnd = end;
    yield `${local}@${domain}`;
  }
}

function matchAt(pattern: RegExp, text: string, index: number): RegExpExecArray | null {
  pattern.lastIndex = index;
  return pattern.exec(text);
}

function domainAfter(text: string, at: number): string | undefined {
  const run = matchAt(DOMAIN, text, at)?.[1]?.replace(PROSE_AFTER, '') ?? '';
  let end = run.length;
  while (run[end - 1] === '.' || run[end - 1] === '-') end--;
  const domain = run.slice(0, end);
  return TOP_LEVEL.test(domain) ? domain : undefined;
}

function localBefore(
  text: string,
  { previousEnd, at, end }: { previousEnd: number; at: number; end: number },
  isFull: boolean,
): string | undefined {
  const run = matchAt(isFull ? FULL_LOCAL : COMMON_LOCAL, text, at)?.[1] ?? '';
  const start = at - run.length;
  // In a@example.com/b@example.com, the run reaches back into the address before.
  if (start < previousEnd) return text.slice(previousEnd, at).replace(/^[^\p{L}\p{N}]+/u, '');
  // A handle such as @ann@social.example.
  if (text[start - 1] === '@') return undefined;
  // The standard allows all of a link's path and query before the @, but nobody means that.
  if (run.startsWith('//')) return localBefore(text, { previousEnd, at, end }, false);

  const marked = run.replace(PROSE_BEFORE, '').replace(isFull ? /^[.’]+/ : /^[.'’-]+/, '');
  // Quotes or emphasis around the whole address close in the opposite order.
  const opening = /^['_*`~|{]*/.exec(marked)![0];
  const closing = opening.replaceAll('{', '}').split('').reverse().join('');
  const local = text.startsWith(closing, end) ? marked.slice(opening.length) : marked;
  return local.replaceAll('’', "'");
}
