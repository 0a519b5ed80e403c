import { isLegacyCharset } from './charsets.js';
import { isEncoded, isMessage, isMultipart, type Parameterized, readParameterized } from './content-fields.js';
import { Header } from './header.js';
import type { LimitTracker } from './limits.js';
import { gather, memorySource, type Source } from './source.js';
import { type Span, Splitter } from './splitter.js';
import { decodeTransfer } from './transfer-decoding.js';
import type { Warn } from './warnings.js';

const LONGEST_KEPT_TEXT = 128 * 1024;

/** A part with its header decoded and its place in the tree known. */
export interface TreeNode {
  source: Source;
  span: Span;
  section: string;
  header: Header;
  type: Parameterized;
  disposition: Parameterized | undefined;
  /** This is the size of the decoded content. */
  size: number;
  decoded?: Buffer;
  children: TreeNode[];
  /** If the root's source had to be converted, these are the bytes before that. */
  original?: Buffer;
}

export interface Parsing {
  limitTracker: LimitTracker;
  warn: Warn;
}

interface Message extends Parsing {
  source: Source;
  /** Header fields with raw 8-bit bytes are read in this charset. */
  charset: string | undefined;
}

/** `owner` is the section of the part that holds this message, or empty. RFC 3501 §6.4.5 has the numbering. */
export function buildMessage(root: Span, source: Source, parsing: Parsing, owner = ''): Promise<TreeNode> {
  const message = { ...parsing, source, charset: firstLegacyCharset(root) };
  if (isMultipart(root.content)) return buildNode(root, message, owner && `${owner}.TEXT`, owner);
  return buildNode(root, message, below(owner, 1));
}

async function buildNode(span: Span, message: Message, section: string, prefix = section): Promise<TreeNode> {
  const { source, charset, warn } = message;
  const header = new Header(span.fields, charset, source.isUnicode, warn);
  const [type, disposition] = ['content-type', 'content-disposition'].map((name) => {
    const written = header.written(name)[0];
    return written ? readParameterized(written, warn) : undefined;
  });
  const measured = await measure(span, message);
  const children: TreeNode[] = [];
  if (isMessage(span.content)) {
    children.push(await buildAttachedMessage(span, measured.size, message, section));
  } else {
    for (const child of span.children)
      children.push(await buildNode(child, message, below(prefix, children.length + 1)));
  }
  const parameters = type?.parameters ?? span.content.type.parameters;
  return {
    source,
    span,
    section,
    header,
    type: { ...span.content.type, parameters },
    disposition,
    ...measured,
    children,
  };
}

/** RFC 2046 §5.2.1 forbids encoding a message, but senders do it, and then the splitter could not look inside. */
async function buildAttachedMessage(span: Span, size: number, message: Message, section: string): Promise<TreeNode> {
  const { source, limitTracker, warn } = message;
  if (span.children[0]) return buildMessage(span.children[0], source, message, section);
  limitTracker.hold(size);
  const bytes = await gather(decodeTransfer(source.read(span.bodyStart, span.end), span.content.encoding), size);
  const splitter = new Splitter(limitTracker, warn, span.depth + 1);
  splitter.write(bytes);
  return buildMessage(splitter.end(), memorySource(bytes), message, section);
}

/** Only decoding tells the size. A short text is about to be read, so it is kept rather than decoded twice. */
async function measure(span: Span, { source, warn }: Message): Promise<Pick<TreeNode, 'size' | 'decoded'>> {
  const { content, bodyStart, end } = span;
  if (!isEncoded(content) || isMultipart(content)) return { size: end - bodyStart };
  const isShortText = content.type.value.startsWith('text/') && end - bodyStart <= LONGEST_KEPT_TEXT;
  const kept: Buffer[] | undefined = isShortText ? [] : undefined;
  let size = 0;
  for await (const chunk of decodeTransfer(source.read(bodyStart, end), content.encoding, warn)) {
    size += chunk.length;
    kept?.push(chunk);
  }
  return { size, decoded: kept && Buffer.concat(kept) };
}

function firstLegacyCharset({ content, children }: Span): string | undefined {
  const own = content.type.parameters.get('charset');
  // A header is never UTF-16 or UTF-7, whatever the body is.
  if (own && isLegacyCharset(own)) return own;
  return isMultipart(content) ? children.map(firstLegacyCharset).find(Boolean) : undefined;
}

function below(section: string, number: number): string {
  return section ? `${section}.${number}` : `${number}`;
}
