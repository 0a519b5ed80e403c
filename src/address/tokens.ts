import { SyntaxProblem } from './syntax-problem.js';

/** A lexical token of RFC 5322 §3.2. A `word` is a run of atoms and dots; the kind of a special is the character itself. */
export interface Token {
  kind: 'word' | 'quoted' | 'literal' | '<' | '>' | '@' | ',' | ';' | ':';
  /** As written, with any quotes or brackets. */
  text: string;
  index: number;
  /** White space or a comment stands before it. */
  spaced: boolean;
}

const WORD = /[^ \t\r\n<>@,;:"()[]+/y;

/** Splits text into tokens and drops CFWS. */
export function tokenize(text: string): Token[] {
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

/** quoted-string and domain-literal */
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
