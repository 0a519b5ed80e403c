// The Mailbox of RFC 5321 §4.1.2, with the UTF-8 of RFC 6531 §3.3. Departures:
// - Control, space and format characters beyond ASCII are refused, but for the joiners that some scripts need.
//   They come from copying and pasting, and no mailbox has them.
// - General-address-literal is refused, because no tag but IPv6 is registered.
import { isIPv4, isIPv6 } from 'node:net';
import { domainToASCII } from 'node:url';
import { phrase, quote, type Wording } from '../errors/wording.js';

export interface Mailbox {
  /** In quotes only if it needs them. */
  local: string;
  domain: string;
  asciiDomain: string;
}

// These limits come from RFC 5321 §4.5.3.1, where the path's 256 octets include its angle brackets.
const MAX_LOCAL_OCTETS = 64;
const MAX_MAILBOX_OCTETS = 254;
const MAX_LABEL_OCTETS = 63;
/** Before quotes are dropped and IDNA has shortened it, a valid mailbox may be longer than its final form. */
const MAX_WRITTEN_LENGTH = 1024;

const INVISIBLE = /(?![ \u200c\u200d])[\p{Cc}\p{Cf}\p{Cs}\p{Z}]/u;
const NOT_IN_DOT_STRING = /[^\w!#$%&'*+/=?^`{|}~.\u0080-\uffff-]/;
const NOT_IN_DOMAIN = /[^A-Za-z0-9.\u0080-\uffff-]/;
const NOT_ASCII = /[\u0080-\uffff]/;

/** Mailbox = Local-part "@" ( Domain / address-literal ). Throws a `SyntaxProblem` whose index counts from `offset`. */
export function readMailbox(text: string, offset = 0): Mailbox {
  if (text === '') throw new SyntaxProblem('it is empty', offset);
  if (text.length > MAX_WRITTEN_LENGTH) throw tooLong(offset);
  const invisible = text.search(INVISIBLE);
  if (invisible >= 0) throw new SyntaxProblem(`it holds ${describeCharacter(text, invisible)}`, offset + invisible);
  const at = text.lastIndexOf('@');
  if (at < 0) throw new SyntaxProblem('it has no @', offset + text.length);

  const local = readLocalPart(text.slice(0, at), offset);
  const domain = text.slice(at + 1);
  const asciiDomain = (domain.startsWith('[') ? readAddressLiteral : readDomain)(domain, offset + at + 1);
  const localOctets = Buffer.byteLength(local);
  if (localOctets > MAX_LOCAL_OCTETS)
    throw new SyntaxProblem(`the part before the @ is longer than ${MAX_LOCAL_OCTETS} octets`, offset);
  if (localOctets + 1 + asciiDomain.length > MAX_MAILBOX_OCTETS) throw tooLong(offset);
  return { local, domain, asciiDomain };
}

/** A local part as it is written: quoted only when it must be, since SendGrid refuses needless quotes. */
export function writeLocalPart(value: string): string {
  return dotStringProblem(value, 0) ? `"${value.replace(/["\\]/g, '\\$&')}"` : value;
}

function tooLong(offset: number): SyntaxProblem {
  return new SyntaxProblem(`it is longer than ${MAX_MAILBOX_OCTETS} octets`, offset);
}

/** Local-part = Dot-string / Quoted-string */
function readLocalPart(text: string, offset: number): string {
  if (text.startsWith('"')) return writeLocalPart(readQuotedString(text, offset));
  const problem = dotStringProblem(text, offset);
  if (problem) throw problem;
  return text;
}

/** Dot-string = Atom *("." Atom) */
function dotStringProblem(text: string, offset: number): SyntaxProblem | undefined {
  if (text === '') return new SyntaxProblem('nothing stands before the @', offset);
  const bad = text.search(NOT_IN_DOT_STRING);
  if (text[bad] === '@') return new SyntaxProblem('it has more than one @', offset + bad);
  if (bad >= 0)
    return new SyntaxProblem(`${describeCharacter(text, bad)} may stand before the @ only in quotes`, offset + bad);
  return dotProblem(text, offset, 'the part before the @');
}

function dotProblem(text: string, offset: number, what: string): SyntaxProblem | undefined {
  if (text.startsWith('.')) return new SyntaxProblem(`${what} starts with a dot`, offset);
  if (text.endsWith('.')) return new SyntaxProblem(`${what} ends with a dot`, offset + text.length - 1);
  const twoDots = text.indexOf('..');
  return twoDots < 0 ? undefined : new SyntaxProblem(`${what} has two dots in a row`, offset + twoDots + 1);
}

/** Quoted-string = DQUOTE *( qtextSMTP / %d92 %d32-126 ) DQUOTE */
function readQuotedString(text: string, offset: number): string {
  let value = '';
  for (let at = 1; at < text.length; at++) {
    if (text[at] === '"') {
      if (at === text.length - 1) return value;
      throw new SyntaxProblem('only the @ may follow the closing quote', offset + at + 1);
    }
    if (text[at] === '\\' && text.charCodeAt(++at) > 126) {
      throw new SyntaxProblem('a backslash may only stand before an ASCII character', offset + at - 1);
    }
    value += text[at] ?? '';
  }
  throw new SyntaxProblem('a quote is never closed', offset);
}

/** Domain = sub-domain *("." sub-domain), where sub-domain = Let-dig [Ldh-str] / U-label. Returns it in A-labels. */
function readDomain(text: string, offset: number): string {
  if (text === '') throw new SyntaxProblem('the domain is missing', offset);
  const bad = text.search(NOT_IN_DOMAIN);
  if (bad >= 0) throw new SyntaxProblem(`a domain cannot hold ${describeCharacter(text, bad)}`, offset + bad);
  const misplacedDot = dotProblem(text, offset, 'the domain');
  if (misplacedDot) throw misplacedDot;
  const hyphen = text.search(/(?<=^|\.)-|-(?=\.|$)/);
  if (hyphen >= 0) throw new SyntaxProblem('a label of the domain starts or ends with a hyphen', offset + hyphen);
  if (NOT_ASCII.test(text)) return readInternationalDomain(text, offset);
  const long =
    text.length > MAX_LABEL_OCTETS ? text.split('.').find((label) => label.length > MAX_LABEL_OCTETS) : undefined;
  if (long)
    throw new SyntaxProblem(
      `a label of the domain is longer than ${MAX_LABEL_OCTETS} octets`,
      offset + text.indexOf(long),
    );
  return text;
}

/** `domainToASCII` maps but hardly validates, so its result goes through the grammar again. */
function readInternationalDomain(text: string, offset: number): string {
  const ascii = domainToASCII(text);
  if (ascii === '' || isIPv4(ascii)) throw new SyntaxProblem('the domain is not a valid international name', offset);
  try {
    return readDomain(ascii, 0);
  } catch (problem) {
    throw problem instanceof SyntaxProblem
      ? new SyntaxProblem(phrase`in its ASCII form, ${problem.reason}`, offset)
      : problem;
  }
}

/** address-literal = "[" ( IPv4-address-literal / "IPv6:" IPv6-addr ) "]" */
function readAddressLiteral(text: string, offset: number): string {
  const inner = text.endsWith(']') ? text.slice(1, -1) : '';
  if (isIPv4(inner) || (/^IPv6:[^%]+$/i.test(inner) && isIPv6(inner.slice(5)))) return text;
  throw new SyntaxProblem('an address literal must look like [192.0.2.1] or [IPv6:2001:db8::1]', offset);
}

/** What is wrong with an address, and at which index of the text. Not an `Error`: `tryParse` should not pay for a stack. */
export class SyntaxProblem {
  readonly reason: Wording;
  readonly index: number;

  constructor(reason: Wording, index: number) {
    this.reason = reason;
    this.index = index;
  }
}

function describeCharacter(text: string, index: number): string {
  const point = text.codePointAt(index)!;
  if (point === 0x20) return 'a space';
  if (point === 0x0a || point === 0x0d) return 'a line break';
  const character = String.fromCodePoint(point);
  if (!/[\p{C}\p{Z}]/u.test(character)) return quote(character);
  return `the invisible character U+${point.toString(16).toUpperCase().padStart(4, '0')}`;
}
