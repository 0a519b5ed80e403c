// Finds the recipients in the prose of a bounce, and the passage about each. Mail servers differ in their words but
// agree in their layout: a recipient's address starts a line, and what went wrong follows it.
import { addressesIn, keyOf } from './fields.js';
import type { Layout } from './layout.js';

export interface Notice {
  /** The notice without the lines that repeat the returned message's header. */
  prose: string;
  /** What stands before the first recipient. */
  preamble: string;
  /** The recipients that start a line, by their keys. */
  entries: Map<string, Entry>;
  /** The other addresses that could be a recipient's, in their order. */
  mentioned: string[];
}

export interface Entry {
  address: string;
  /** The address that was forwarded to this one. */
  original?: string;
  passage: string;
}

/** A notice may repeat these fields. The subject is the sender's text, so it must never pass for a diagnosis. */
const REPEATED_FIELD =
  /^\s*(?:(?:the )?(?:original |message )?(?:subject|from|sender|to|cc|reply-to|date|sent|message-id|references|in-reply-to)(?: was)?|mail from|betreff|objet|asunto|oggetto|assunto|onderwerp|тема|件名|主\s?[题旨]|제목)\s*[:：]/i;
/** What may stand before an address that starts a line: a bullet, a label, or the code of Sendmail's verdict. */
const BEFORE_ENTRY =
  /^[\s*•>-]*(?:[45]\d\d (?:[45]\.\d\.\d+ )?|(?:(?:failed |final[ -])?recipient(?: address)?|address|rcpt to|unknown user)\s?: ?(?:rfc822; ?)?)?\s*["'<[(]?$/i;
const TRANSCRIPT = /^\s*(?:>>> [A-Z]{4}|<<<|(?:\.\.\. )?while talking to)/i;
/** A line that ends like this goes on in the next, so an address there is in the middle of a sentence. */
const UNFINISHED = /(?:\b(?:contact|from|for|sender|at|by)|[45]\d\d(?: [45]\.\d\.\d+)?|said:)$/i;
const NOT_A_RECIPIENT = /(?:from|sender|contact|hello|dear|assistance|message-id|\bby)\b[^@]{0,20}$/i;

const FORWARDED_FROM = /(?:expanded from|generated (?:from|by)):?\s+(\S+@\S+)/i;

export function readNotice({ notice, email, returned }: Layout): Notice {
  // The sender's own addresses appear in replies, as in "sender verify failed", and are the recipient
  // only if nobody else is.
  const own = [email.headers.get('to'), email.headers.get('from'), ...(returned.get('return-path') ?? [])];
  const ours = new Set([...own, ...(returned.get('from') ?? [])].flatMap(addressesIn).map(keyOf));
  const lines = notice.split('\n').filter((line) => !REPEATED_FIELD.test(line));
  const found = divide(lines, ours);
  const isEmpty = found.entries.size === 0 && found.mentioned.length === 0;
  return isEmpty ? { ...divide(lines, new Set()), mentioned: [] } : found;
}

function divide(lines: string[], ours: Set<string>): Notice {
  const entries = new Map<string, Entry>();
  const mentioned: string[] = [];
  const preamble = { passage: '' };
  let current = preamble;
  let transcript = '';

  for (const [at, line] of lines.entries()) {
    const [address] = addressesIn(line).filter((found) => !ours.has(keyOf(found)));
    const before = address ? line.slice(0, Math.max(0, line.indexOf(address))) : '';
    const isEntry =
      address && before.length < 80 && BEFORE_ENTRY.test(before) && !UNFINISHED.test((lines[at - 1] ?? '').slice(-40));
    if (isEntry) {
      const key = keyOf(address);
      if (!entries.has(key)) entries.set(key, { address, passage: '' });
      // Sendmail prints a dialogue first, and then its own verdict on the recipient.
      if (TRANSCRIPT.test(line) && /<<< [45]/.test(transcript)) current.passage += takeTranscript();
      current = entries.get(key)!;
    } else if (address && !NOT_A_RECIPIENT.test(before.slice(-40))) mentioned.push(address);
    if (TRANSCRIPT.test(line)) transcript += `${line}\n`;
    else current.passage += `${takeTranscript()}${line}\n`;
  }
  current.passage += transcript;

  for (const entry of entries.values()) {
    entry.original = addressesIn(FORWARDED_FROM.exec(entry.passage.slice(0, 600))?.[1])[0];
  }

  return { prose: lines.join('\n'), preamble: preamble.passage, entries, mentioned };

  /** The blank line keeps the last reply of the dialogue apart from the verdict. */
  function takeTranscript(): string {
    const taken = transcript && `${transcript}\n`;
    transcript = '';
    return taken;
  }
}

/**
 * The passages about one recipient, the most specific first. The text around the list counts only if it cannot be
 * about somebody else.
 */
export function passagesAbout(address: string | undefined, { entries, preamble, prose }: Notice): string[] {
  const own = address === undefined ? undefined : entries.get(keyOf(address))?.passage.slice(0, 4000);
  if (own === undefined) return entries.size > 1 ? [] : [prose];
  const firstParagraph = own.split(/\n\s*\n/, 1)[0]!;
  const isBare = firstParagraph.split(/\s+/).every((word) => /@|:$|^\W*$/.test(word));
  // Some servers give the reply first, and name the recipient after it.
  const isExplainedAbove = isBare || (entries.size === 1 && /^[45]\d\d[ -]/m.test(preamble));
  return [own, isExplainedAbove ? preamble : firstParagraph];
}
