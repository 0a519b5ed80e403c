import type { Address } from '../address/address.js';
import { readAddresses } from './addresses.js';
import { bodiesOf } from './bodies.js';
import { readDate } from './dates.js';
import type { Fields, Header } from './fields.js';
import { decodeHeader } from './header-text.js';
import { type Part, TreePart } from './part.js';
import type { TreeNode } from './tree.js';
import type { Warn, Warnings } from './warnings.js';

/** A message as a tree, and as a mail program would show it. */
export interface ParsedEmail {
  readonly root: Part;
  /** The same as `root.headers`. */
  readonly headers: Fields;
  readonly from?: Address;
  readonly to: Address[];
  readonly cc: Address[];
  readonly bcc: Address[];
  readonly replyTo: Address[];
  readonly subject?: string;
  readonly date?: Date;
  /** With its angle brackets, as are `inReplyTo` and `references`. */
  readonly messageId?: string;
  readonly inReplyTo?: string;
  readonly references: string[];
  /** The plain text, with `\n` line ends. It is never made from the HTML. */
  readonly text?: string;
  readonly html?: string;
  /** Every part that is in neither `text` nor `html`: files, inline images, invitations and attached messages. */
  readonly attachments: Part[];
  /** A sentence for each thing that had to be guessed. */
  readonly warnings: string[];
}

const SINGLE_FIELDS = ['From', 'Subject', 'Date', 'Message-ID'];

export async function toParsedEmail(node: TreeNode, warnings: Warnings): Promise<ParsedEmail> {
  const root = new TreePart(node);
  const [texts, htmls] = [bodiesOf(root, 'text/plain'), bodiesOf(root, 'text/html')];
  const bodies = new Set([...texts, ...htmls]);
  return {
    root,
    headers: node.header,
    ...readFields(node.header, warnings.add),
    text: await joinTexts(texts, warnings.add),
    html: await joinTexts(htmls, warnings.add),
    attachments: leavesOf(root).filter((part) => !bodies.has(part)),
    warnings: warnings.list(),
  };
}

type FromFields = Omit<ParsedEmail, 'root' | 'headers' | 'text' | 'html' | 'attachments' | 'warnings'>;

function readFields(header: Header, warn: Warn): FromFields {
  const addresses = (name: string): Address[] => header.written(name).flatMap((value) => readAddresses(value, warn));
  const ids = (name: string): string[] => header.written(name).flatMap(readIds);
  for (const name of SINGLE_FIELDS) {
    if (header.getAll(name).length > 1) warn(`The message has more than one ${name} field; the first was used.`);
  }
  const date = header.get('date');
  return {
    from: readAddresses(header.written('from')[0] ?? '', warn)[0],
    to: addresses('to'),
    cc: addresses('cc'),
    bcc: addresses('bcc'),
    replyTo: addresses('reply-to'),
    subject: header.get('subject'),
    date: date === undefined ? undefined : readDate(date, warn),
    messageId: ids('message-id')[0],
    inReplyTo: ids('in-reply-to')[0],
    references: ids('references'),
  };
}

/** RFC 5322 §3.6.4. Some programs fold inside an id, leave its brackets out, or write a long one as encoded words. */
function readIds(written: string): string[] {
  const text = /(^|[\s>,])=\?/.test(written) ? decodeHeader(written) : written;
  const bracketed = text.match(/<[^<>]+>/g)?.map((id) => id.replace(/[ \t]+/g, ''));
  if (bracketed) return bracketed;
  const words = text.match(/[^\s,<>]+/g) ?? [];
  return words.filter((word) => words.length === 1 || word.includes('@')).map((word) => `<${word}>`);
}

function leavesOf(part: TreePart): TreePart[] {
  return part.contentType.startsWith('multipart/') ? part.children.flatMap(leavesOf) : [part];
}

async function joinTexts(parts: TreePart[], warn: Warn): Promise<string | undefined> {
  const texts: string[] = [];
  for (const part of parts) texts.push(await part.readText(warn, 'body'));
  return texts.length > 0 ? texts.join('\n') : undefined;
}
