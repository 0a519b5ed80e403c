import { type Segment, sizeOf } from '../content/content.js';
import { foldField } from '../encoding/header-text.js';
import { SOFT_BREAK } from '../encoding/quoted-printable.js';
import { boundaryAtDepth } from './boundary.js';
import type { MimePart } from './leaf-parts.js';

/** The encoded parts of an email, by the role that decides their place. */
export interface EmailParts {
  text: MimePart | undefined;
  alternatives: readonly MimePart[];
  html: MimePart | undefined;
  calendar: MimePart | undefined;
  inline: readonly MimePart[];
  attached: readonly MimePart[];
}

interface Multipart {
  type: string;
  children: Tree[];
}

type Tree = MimePart | Multipart;

export function leavesOf({ text, alternatives, html, calendar, inline, attached }: EmailParts): MimePart[] {
  return [text, ...alternatives, html, calendar, ...inline, ...attached].filter((part) => part !== undefined);
}

/**
 * The smallest tree that holds the parts, up to mixed(alternative(text, related(html, inline)), attached), as one part.
 * iOS hides an attachment that stands anywhere but in mixed. Readers prefer the last alternative that they know,
 * so further ones go before the HTML, where Apple's and Google's must be.
 */
export function joinParts(
  { text, alternatives, html, calendar, inline, attached }: EmailParts,
  boundary: string,
): MimePart {
  const related = html && group('related; type="text/html"', [html, ...inline]);
  const readable = group('alternative', [text, ...alternatives, related, calendar]);
  const tree = group('mixed', [readable, ...(html ? [] : inline), ...attached]);
  return 'children' in tree ? flatten(tree, boundary, 0) : withFinalLineEnd(tree);
}

function group(subtype: string, members: (Tree | undefined)[]): Tree {
  const children = members.filter((member) => member !== undefined);
  return children.length === 1 ? children[0]! : { type: `multipart/${subtype}`, children };
}

function flatten({ type, children }: Multipart, outermost: string, depth: number): MimePart {
  const boundary = boundaryAtDepth(outermost, depth);
  const parts = children.map((child) => ('children' in child ? flatten(child, outermost, depth + 1) : child));
  const body: Segment[] = [];
  for (const part of parts) {
    body.push(Buffer.from(`${body.length > 0 ? '\r\n' : ''}--${boundary}\r\n${part.header}\r\n`));
    for (const segment of part.body) body.push(segment);
  }
  body.push(Buffer.from(`\r\n--${boundary}--\r\n`));
  // RFC 2045 §6.4: a multipart is labelled with the widest encoding inside it.
  const encoding = parts.some((part) => part.encoding === '8bit') ? '8bit' : '7bit';
  const label = encoding === '8bit' ? 'Content-Transfer-Encoding: 8bit\r\n' : '';
  return { header: foldField('Content-Type', [`${type};`, `boundary="${boundary}"`]) + label, body, encoding };
}

/** A message ends with a line end. In quoted-printable a soft one does, and adds nothing to the text. */
function withFinalLineEnd(part: MimePart): MimePart {
  const last = part.body.findLast((segment) => sizeOf([segment]) > 0);
  if (!Buffer.isBuffer(last) || last.at(-1) === 10) return part;
  return { ...part, body: [...part.body, Buffer.from(part.encoding === 'quoted-printable' ? SOFT_BREAK : '\r\n')] };
}
