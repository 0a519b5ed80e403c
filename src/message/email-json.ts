import { isUint8Array } from 'node:util/types';
import { isRecord } from '../checking/input.js';
import { asBuffer } from '../content/content.js';
import { MailError } from '../errors/mail-error.js';
import type { Attachment } from './attachment.js';
import type { EmailFields, EmailInit } from './email-fields.js';

/** Users store this format, so every version that was released must keep opening. */
const VERSION = 1;

export function emailToJson(fields: EmailFields): object {
  const plain = JSON.parse(JSON.stringify({ ...fields, attachments: [] })) as Record<string, unknown>;
  const entries = Object.entries({ ...plain, attachments: fields.attachments.map(attachmentToJson) });
  const isEmpty = (value: unknown): boolean => value instanceof Object && Object.keys(value).length === 0;
  return { version: VERSION, ...Object.fromEntries(entries.filter(([, value]) => !isEmpty(value))) };
}

/** The result is plain data that the `Email` constructor has yet to check. */
export function emailInitFromJson(json: unknown): EmailInit {
  const value = typeof json === 'string' ? parse(json) : isUint8Array(json) ? parse(asBuffer(json).toString()) : json;
  if (!isRecord(value) || typeof value.version !== 'number') {
    throw new MailError(
      'INVALID_INPUT',
      'This is not the JSON of an Email, which has a "version" number. For plain fields, use new Email(fields).',
    );
  }
  const { version, ...init } = value;
  if (version !== VERSION) {
    throw new MailError(
      'INVALID_INPUT',
      `This Email JSON is not of version ${VERSION}, the newest that this postwire reads. Upgrade postwire.`,
    );
  }
  return init;
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text.replace(/^\ufeff/, ''));
  } catch (cause) {
    throw new MailError('INVALID_INPUT', 'The text of the Email is not valid JSON.', { cause });
  }
}

function attachmentToJson({ filename, contentType, cid, source }: Attachment): object {
  if (!Buffer.isBuffer(source)) {
    throw new MailError(
      'INVALID_MESSAGE',
      'An email with a file or Blob attached has no JSON form. Use (await email.inlined()).toJSON().',
    );
  }
  return {
    ...(filename && { filename }),
    contentType,
    ...(cid && { cid }),
    encoding: 'base64',
    content: source.toString('base64'),
  };
}
