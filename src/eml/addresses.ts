// Address fields as they arrive (RFC 5322 §3.4 and §4.4). Unlike Address.parseList, one bad entry costs only itself.
import { Address } from '../address/address.js';
import { quote } from '../errors/wording.js';
import { decodeWords, ENCODED_WORD } from './header.js';
import type { Warn } from './warnings.js';

/** An address, the start of a group with its name, or the end of a group. */
export type AddressEntry = Address | { group: string | undefined };

const QUOTED = /"(?:[^"\\]|\\.)*"/;
const COMMENT = /\((?:[^()\\]|\\.|\([^()]*\))*\)/;
const ANGLE_ADDRESS = /<(?:"(?:[^"\\]|\\.){0,64}"|[^<>"]){0,1000}>/;
const LITERAL = /\[[\w:.]{1,60}\]/;
const OTHER = /[^\s"(<[\\,;:=]+|\s+|\\.|./;
const TOKEN = new RegExp(
  [ENCODED_WORD, QUOTED, COMMENT, ANGLE_ADDRESS, LITERAL, OTHER].map(({ source }) => source).join('|'),
  'gs',
);

const MAX_NAME_TOKENS = 60;

const isWrapped = (token: string, opener: string): boolean => token.length > 1 && token.startsWith(opener);

export function readAddresses(written: string, warn: Warn): Address[] {
  return readAddressEntries(written, warn).filter((entry) => entry instanceof Address);
}

export function readAddressEntries(written: string, warn: Warn): AddressEntry[] {
  const entries: AddressEntry[] = [];
  const all = tokenize(written, warn);
  let tokens: string[] = [];
  let [hasAddress, hasColon, inGroup] = [false, false, false];
  for (const [index, token] of [...all, ';'].entries()) {
    if (token === ':' && !hasAddress && !hasColon && !inGroup && tokens.at(-1)?.toLowerCase() !== 'mailto') {
      if (startsGroup(all, index)) {
        entries.push({ group: readName(tokens, warn) ?? '' });
        [tokens, inGroup] = [[], true];
      } else {
        warn(`A colon after ${quote(tokens.join('').trim())} was read as part of a name.`);
        tokens.push(token);
        hasColon = true;
      }
    } else if (token === ',' && !hasAddress && isHalfOfName(tokens, all, index)) {
      warn(`A comma after ${quote(tokens.join('').trim())} was read as part of a name.`);
      tokens.push(token);
    } else if (token === ',' || token === ';') {
      const address = readMailbox(tokens, warn);
      if (address) entries.push(address);
      if (token === ';' && inGroup) entries.push({ group: undefined });
      [tokens, hasAddress, hasColon, inGroup] = [[], false, false, inGroup && token === ','];
    } else {
      tokens.push(token);
      hasAddress ||= isWrapped(token, '<') || isBareAddress(token);
    }
  }
  return entries;
}

function isBareAddress(token: string): boolean {
  return token.includes('@') && !/^(["(<]|=\?)/.test(token);
}

/** A quote without its partner is a character of the name, or is dropped if it stands at the name's start or end. */
function tokenize(written: string, warn: Warn): string[] {
  const tokens: string[] = [];
  TOKEN.lastIndex = 0;
  for (let match; (match = TOKEN.exec(written));) {
    const { 0: token, index } = match;
    if (token[0] !== '"' || (token.length > 1 && !spansTwoEntries(written, index, token))) {
      tokens.push(token);
      continue;
    }
    warn(`The addresses ${quote(written)} hold an unpaired quote.`);
    TOKEN.lastIndex = index + 1;
    const isAtStart = /(?:^|[,;:])\s*$/.test(written.slice(Math.max(index - 20, 0), index));
    if (!isAtStart && !/^\s*</.test(written.slice(index + 1, index + 20))) tokens.push('"');
  }
  return tokens;
}

/**
 * As in `"Ann <ann@example.com>, "Bo" <bo@example.com>`, where the first quote seems to end at the second. A valid name may
 * hold an address and a comma too, so one of the quotes must also face the wrong way.
 */
function spansTwoEntries(written: string, start: number, quoted: string): boolean {
  if (!/@[^\s,;@]{1,255}\s{0,20}[,;]/.test(quoted)) return false;
  const [before, after] = [written.charAt(start - 1), written.charAt(start + quoted.length)];
  return /[^\s,;:]/.test(before) || /[^\s<,;:@(]/.test(after);
}

/**
 * group = display-name ":" [group-list] ";". Programs also leave the colon of a name such as `Shop: Sales` unquoted.
 * That is the reading when an address in angle brackets follows, and no semicolon ends the group.
 */
function startsGroup(all: string[], colon: number): boolean {
  let [hasAddress, isFirstEntry, isBracketed] = [false, true, false];
  for (let at = colon + 1; at < all.length; at++) {
    const token = all[at]!;
    if (token === ';') return true;
    // A semicolon further on belongs to this later colon.
    if (token === ':' && !isFirstEntry) break;
    isBracketed ||= isFirstEntry && isWrapped(token, '<');
    hasAddress ||= isBracketed || isBareAddress(token);
    if (token === ',' && hasAddress) isFirstEntry = false;
    if (!hasAddress && at - colon > MAX_NAME_TOKENS) break;
  }
  return !isBracketed;
}

/** As in `Lee, Ann <ann@example.com>`: a few words, the comma, and more words before an address in angle brackets. */
function isHalfOfName(before: string[], all: string[], comma: number): boolean {
  if (before.length > 12 || before.join('').trim() === '') return false;
  const after = all.slice(comma + 1, comma + 20);
  const stop = after.findIndex((token) => /^[<;:]|@/.test(token));
  return stop > 0 && isWrapped(after[stop]!, '<') && after.slice(0, stop).join('').trim() !== '';
}

function readMailbox(all: string[], warn: Warn): Address | undefined {
  const tokens = all.filter((token) => !isWrapped(token, '('));
  const text = tokens.join('').trim();
  if (text === '' || text === '<>') return undefined;
  const angle = tokens.findLastIndex((token) => isWrapped(token, '<'));
  const comment = all.find((token) => isWrapped(token, '('))?.slice(1, -1);
  // Older programs put the name in a comment (RFC 5322 §3.4).
  const name = readName(angle < 0 ? [comment ?? ''] : tokens.slice(0, angle), warn);
  const spec = angle < 0 ? text : tokens[angle]!.slice(1, -1);
  const address = addressOf(name, spec.trim());
  if (address && angle >= 0 && tokens.some((token, at) => at !== angle && isOtherAddress(token, address))) {
    warn(`${quote(text)} holds more than one address; only ${quote(address.address)} was used.`);
  }
  if (address) return address;
  const repaired = repair(spec, angle < 0 ? undefined : name, warn);
  warn(
    `The address ${quote(text)} is not valid; it was ${repaired ? `read as ${quote(repaired.address)}` : 'left out'}.`,
  );
  return repaired;
}

/** Many programs repeat the address as the name. */
function isOtherAddress(token: string, { address }: Address): boolean {
  return /^<.|^[^"=]*@/.test(token) && token.replace(/^['<]|['>]$/g, '').toLowerCase() !== address.toLowerCase();
}

/** Takes a source route, `mailto:`, stray quotes and brackets, a name without brackets, and dots that need quotes. */
function repair(spec: string, givenName: string | undefined, warn: Warn): Address | undefined {
  if (spec.length > 1000 || !spec.includes('@')) return undefined;
  const withoutRoute = spec.replace(/^\s*@[^:]*:/, '').replace(/ ?@ ?/, '@');
  const words = withoutRoute.split(/[\s<>"]+|mailto:/i);
  const [word, another] = words.filter((each) => each.includes('@'));
  const match = another === undefined && /^'?([^@]+)@([^@']+?)[.']?$/.exec(word ?? '');
  if (!match) return undefined;
  const name = givenName ?? readName([words.slice(0, words.indexOf(word!)).join(' ')], warn);
  const [, local, domain] = match;
  return addressOf(name, `${local}@${domain}`) ?? addressOf(name, `"${local}"@${domain}`);
}

/** `isValid` first, since `tryParse` words an error for each bad entry, and a field may have thousands. */
function addressOf(name: string | undefined, address: string): Address | undefined {
  return address.includes('@') && Address.isValid(address) ? Address.tryParse({ name, address }) : undefined;
}

function readName(tokens: string[], warn: Warn): string | undefined {
  const words = tokens.map((token) => {
    if (isWrapped(token, '"')) return token.slice(1, -1).replace(/\\(.)/gs, '$1');
    return /^[ \t]+$/.test(token) ? ' ' : token;
  });
  const name = decodeWords(words.join(''), warn).replace(/[\r\n]+/g, ' ');
  return name.trim() || undefined;
}
