// The attachments that differ from reader to reader: those that a function gives, and files named by a template.
import { MailError, messageOf } from '../errors/mail-error.js';
import { phrase, quote } from '../errors/wording.js';
import { Attachment } from '../message/attachment.js';
import { type EmailInit, readEmailFields } from '../message/email-fields.js';
import type { Row } from '../recipient-list/row.js';
import { Value } from '../template/merged.js';
import { RefusedValue, type Rendering } from '../template/rendering.js';
import { Template } from '../template/template.js';
import { Invalid } from '../validation/input.js';

type Attachments = EmailInit['attachments'];

/** Gives the attachments of one reader. It is called for a check too, so it may be called twice for a row. */
export type AttachmentsOfRow = (row: Row) => Attachments | Promise<Attachments>;

/** A file whose path is a template, such as `invoices/{{ id }}.pdf`. Only the command line makes these. */
export class AttachmentPath {
  readonly template: Template;
  readonly cid: string | undefined;

  constructor(source: string, cid?: string) {
    this.cid = cid;
    try {
      this.template = Template.reader('attachment', 'text')(source);
    } catch (error) {
      if (!(error instanceof Invalid)) throw error;
      throw new MailError('INVALID_MESSAGE', phrase`The path ${quote(source, 300)} ${error.wording}`);
    }
  }

  /** Returns `undefined` if a condition leaves the whole path out. */
  fileFor(row: Row, supplied: Row, rendering: Rendering): Attachment | undefined {
    const pieces = this.template.fill(row, supplied, rendering);
    const path = pieces.join('').trim();
    const first = pieces.findIndex((piece) => piece instanceof Value);
    if (first < 0) return path === '' ? undefined : Attachment.fromFile(path, { cid: this.cid });
    if (pieces.some((piece) => String(piece) === '')) {
      const fix = 'If not every reader has a file, put the whole path inside an "if".';
      throw new RefusedValue(`The attachment ${quote(this.template.source, 300)} has an empty value. ${fix}`);
    }
    // The folder is what the template names before its first value. The rest may go down from there, but never up.
    const folder = pieces
      .slice(0, first)
      .join('')
      .trimStart()
      .replace(/[^/\\]*$/, '');
    if (/^[/\\]|^[a-z]+:[/\\]|(?:^|[/\\])\.|\p{Cc}/iu.test(path.slice(folder.length))) {
      const where = `the folder ${quote(folder || '.', 300)}`;
      throw new RefusedValue(
        `The attachment ${quote(path, 300)} would leave ${where}, or is hidden. Correct the value.`,
      );
    }
    return Attachment.fromFile(path, { cid: this.cid });
  }
}

/** Where the attachments of each reader come from. */
export type ReaderAttachments = AttachmentsOfRow | readonly AttachmentPath[];

export async function attachmentsFor(
  source: ReaderAttachments,
  { row, supplied, rendering }: { row: Row; supplied: Row; rendering: Rendering },
): Promise<readonly Attachment[]> {
  if (typeof source !== 'function') return source.flatMap((path) => path.fileFor(row, supplied, rendering) ?? []);
  let attachments: Attachments;
  try {
    attachments = await source(row);
  } catch (cause) {
    throw new MailError('INVALID_INPUT', `The attachments function failed: ${messageOf(cause)}`, { cause });
  }
  return readEmailFields({ attachments }).attachments;
}
