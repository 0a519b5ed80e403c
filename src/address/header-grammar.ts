// Addresses as people and headers write them (RFC 5322 §3.4). Departures:
// - An addr-spec must also be an RFC 5321 Mailbox, since it has to be sendable. Source routes are refused.
// - A display name may hold dots (obs-phrase) and text in square brackets. One that repeats the address without quotes,
//   as some mail programs write it, is dropped.
// - A semicolon outside a group separates addresses, as it does in Outlook, and the last group need not be closed.
// - Encoded words are left as they are: they belong to a header, not to a name.
import { phrase, quote, term } from '../errors/wording.js';
import { type Mailbox, readMailbox, SyntaxProblem } from './mailbox.js';

export interface NamedMailbox extends Mailbox {
  name: string | undefined;
}

const BARE_ADDRESS = /^[^\s<>,;:"()]+$/;
const QUOTE_THE_NAME = phrase`put the name in double quotes${term('codeOnly', ', or pass { name, address }')}`;
const PASS_A_LIST = term('address.list', 'pass an array or use Address.parseList; ');

/** A spread would give each result a hidden class of its own, and slow all code that reads one. */
export function withName({ local, domain, asciiDomain }: Mailbox, name?: string): NamedMailbox {
  return { local, domain, asciiDomain, name };
}

/** Throws unless the text is exactly one mailbox. */
export function readOneAddress(text: string): NamedMailbox {
  if (BARE_ADDRESS.test(text)) return withName(readMailbox(text));
  const lineBreak = text.search(/[\r\n]/);
  if (lineBreak >= 0) throw new SyntaxProblem('it holds a line break', lineBreak);
  const tokens = tokenize(text);
  const separator = tokens.find(({ kind }) => kind === ',' || kind === ';');
  if (!separator) return readNamedMailbox(tokens);
  const fix = phrase`${PASS_A_LIST}if the ${quote(separator.text)} is part of a name, ${QUOTE_THE_NAME}`;
  throw new SyntaxProblem(phrase`it looks like a list, where one address is expected: ${fix}`, separator.index);
}

/** address-list = address *("," address), where address = mailbox / display-name ":" [mailbox-list] ";" */
export function readAddressList(text: string): NamedMailbox[] {
  const mailboxes: NamedMailbox[] = [];
  let entry: Token[] = [];
  let inGroup = false;
  const endEntry = (): void => {
    if (entry.length > 0) mailboxes.push(readNamedMailbox(entry));
    entry = [];
  };
  let entryIsPhrase = true;
  for (const token of tokenize(text)) {
    if (token.kind === ',' || token.kind === ';') {
      endEntry();
      entryIsPhrase = true;
      inGroup &&= token.kind === ',';
    } else if (token.kind === ':' && !inGroup && entryIsPhrase && entry.length > 0) {
      [entry, inGroup] = [[], true];
    } else {
      entry.push(token);
      entryIsPhrase &&= isPhraseWord(token);
    }
  }
  endEntry();
  return mailboxes;
}

/** mailbox = [display-name] "<" addr-spec ">" / addr-spec */
function readNamedMailbox(tokens: Token[]): NamedMailbox {
  const open = tokens.findIndex(({ kind }) => kind === '<');
  if (open < 0) return withName(readAddrSpec(tokens, 0));
  const close = tokens.findIndex(({ kind }, at) => kind === '>' && at > open);
  if (close < 0) throw new SyntaxProblem('the "<" is never closed', tokens[open]!.index);
  const extra = tokens[close + 1];
  if (extra) throw new SyntaxProblem('text follows the ">"', extra.index);
  const [phrase, addrSpec] = [tokens.slice(0, open), tokens.slice(open + 1, close)];
  const repeatsAddress =
    phrase.length === addrSpec.length && phrase.every(({ text }, at) => text === addrSpec[at]!.text);
  const name = repeatsAddress ? undefined : readDisplayName(phrase);
  return withName(readAddrSpec(addrSpec, tokens[open]!.index + 1), name);
}

/** addr-spec = local-part "@" domain, where CFWS may stand around the "@" */
function readAddrSpec(tokens: Token[], indexIfEmpty: number): Mailbox {
  const parts = tokens.map(({ kind, text, spaced }, at) => {
    const splitsText = spaced && at > 0 && kind !== '@' && tokens[at - 1]!.kind !== '@';
    return splitsText ? ` ${text}` : text;
  });
  return readMailbox(parts.join(''), tokens[0]?.index ?? indexIfEmpty);
}

/** display-name = 1*word */
function readDisplayName(tokens: Token[]): string | undefined {
  let name = '';
  for (const token of tokens) {
    if (!isPhraseWord(token))
      throw new SyntaxProblem(phrase`the name holds ${quote(token.text)}: ${QUOTE_THE_NAME}`, token.index);
    const unfolded = token.text.replace(/\r?\n(?=[ \t])/g, '');
    if (/[\r\n]/.test(unfolded)) throw new SyntaxProblem('the name holds a line break', token.index);
    name +=
      (token.spaced ? ' ' : '') + (token.kind === 'quoted' ? unfolded.slice(1, -1).replace(/\\(.)/gs, '$1') : unfolded);
  }
  return name.trim() || undefined;
}

function isPhraseWord({ kind }: Token): boolean {
  return kind === 'word' || kind === 'quoted' || kind === 'literal';
}

/** A lexical token of RFC 5322 §3.2. A `word` is a run of atoms and dots; the kind of a special is the character itself. */
export interface Token {
  kind: 'word' | 'quoted' | 'literal' | '<' | '>' | '@' | ',' | ';' | ':';
  /** The text is as it was written, with any quotes or brackets. */
  text: string;
  index: number;
  /** White space or a comment stands before it. */
  spaced: boolean;
}

const WORD = /[^ \t\r\n<>@,;:"()[]+/y;

/** Splits text into tokens and drops CFWS. */
function tokenize(text: string): Token[] {
  const tokens: Token[] = [];
  let spaced = false;
  for (let index = 0; index < text.length;) {
    const first = text[index]!;
    if (first === '(' || ' \t\r\n'.includes(first)) {
      index = first === '(' ? endOfComment(text, index) : index + 1;
      spaced = true;
      continue;
    }
    const [kind, end] = scanToken(text, index);
    tokens.push({ kind, text: text.slice(index, end), index, spaced });
    [index, spaced] = [end, false];
  }
  return tokens;
}

function scanToken(text: string, index: number): [Token['kind'], number] {
  const first = text[index]!;
  if (first === '"') return ['quoted', endOfDelimited(text, index, '"', 'a quote')];
  if (first === '[') return ['literal', endOfDelimited(text, index, ']', 'a square bracket')];
  if (first === ')') throw new SyntaxProblem('a parenthesis is never opened', index);
  WORD.lastIndex = index;
  return WORD.test(text) ? ['word', WORD.lastIndex] : [first as Token['kind'], index + 1];
}

/** Finds the end of a quoted-string or a domain-literal. */
function endOfDelimited(text: string, start: number, closer: string, what: string): number {
  for (let at = start + 1; at < text.length; at += text[at] === '\\' ? 2 : 1) {
    if (text[at] === closer) return at + 1;
  }
  throw new SyntaxProblem(`${what} is never closed`, start);
}

/** comment = "(" *( ctext / quoted-pair / comment ) ")" */
function endOfComment(text: string, start: number): number {
  let depth = 0;
  for (let at = start; at < text.length; at += text[at] === '\\' ? 2 : 1) {
    if (text[at] === '(') depth++;
    else if (text[at] === ')' && --depth === 0) return at + 1;
  }
  throw new SyntaxProblem('a parenthesis is never closed', start);
}
