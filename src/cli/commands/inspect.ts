import { parseEml, readEml } from '../../eml/parse.js';
import type { ParsedEmail } from '../../eml/parsed-email.js';
import type { Part } from '../../eml/part.js';
import type { InspectFlags } from '../flags/inspect.js';
import { isStandardInput, takeStandardInput } from '../input/standard-input.js';
import { extract } from '../inspect/extract.js';
import { EXIT } from '../output/exit-codes.js';
import { note, print, printableLines, printJson, write } from '../output/terminal.js';

const MAIN_HEADERS = ['from', 'to', 'cc', 'bcc', 'reply-to', 'subject', 'date', 'message-id'];

export async function run(flags: InspectFlags, [path]: string[]): Promise<number> {
  const email = await (isStandardInput(path!) ? parseEml(takeStandardInput()) : readEml(path!));
  const saved = flags.extract === undefined ? undefined : await extract(email.attachments, flags.extract);
  if (flags.json) {
    printJson({ ok: true, ...emailToJson(email, flags), saved });
    return EXIT.done;
  }
  for (const { name, value } of email.headers) {
    if (flags.headers || MAIN_HEADERS.includes(name.toLowerCase())) print(`${name}: ${value.replaceAll('\t', ' ')}`);
  }
  print();
  printTree(email.root, '', '');
  if (flags.body) write(`\n${printableLines(email.text ?? email.html ?? '').trimEnd()}\n`);
  if (saved) print(saved.length === 0 ? 'There is no attachment to save.' : '');
  for (const file of saved ?? []) print(`Saved ${file.section} as ${file.path}`);
  for (const warning of email.warnings) note(`Warning: ${warning}`, 'yellow');
  return EXIT.done;
}

function printTree(part: Part, branch: string, indent: string): void {
  const { section, contentType, filename, cid, size, children } = part;
  const isContainer = contentType.startsWith('multipart/');
  const facts = [
    section,
    contentType,
    !isContainer && formatSize(size),
    filename && JSON.stringify(filename),
    cid && `cid:${cid}`,
  ];
  print(branch + facts.filter(Boolean).join('  '));
  for (const child of children) {
    const isLast = child === children.at(-1);
    printTree(child, indent + (isLast ? '└─ ' : '├─ '), indent + (isLast ? '   ' : '│  '));
  }
}

function formatSize(bytes: number): string {
  if (bytes < 1000) return `${bytes} B`;
  return bytes < 1e6 ? `${(bytes / 1000).toFixed(1)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
}

function emailToJson(email: ParsedEmail, flags: InspectFlags): object {
  const { from, to, cc, bcc, replyTo, subject, date, messageId, inReplyTo, references, warnings, text, html } = email;
  const everyday = { from, to, cc, bcc, replyTo, subject, date, messageId, inReplyTo, references };
  return {
    ...everyday,
    headers: flags.headers && Array.from(email.headers, ({ name, value }) => ({ name, value })),
    ...(flags.body && { text, html }),
    root: partToJson(email.root),
    attachments: email.attachments.map(partToJson),
    warnings,
  };
}

function partToJson({ section, contentType, filename, cid, inline, size, children }: Part): object {
  return { section, contentType, filename, cid, inline, size, children: children.map(partToJson) };
}
