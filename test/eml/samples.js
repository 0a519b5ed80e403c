import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { onTestFinished } from 'vitest';

/** Lines joined by CRLF, with one byte for each character. */
export const eml = (...lines) => Buffer.from(lines.join('\r\n'), 'latin1');
export const latin1 = (bytes) => Buffer.from(bytes).toString('latin1');
export const outline = (email) => [...email.root.walk()].map((part) => `${part.section} ${part.contentType}`);

export const multipart = (subtype, boundary, ...parts) => [
  `Content-Type: multipart/${subtype}; boundary="${boundary}"`,
  '',
  ...parts.flatMap((lines) => [`--${boundary}`, ...lines]),
  `--${boundary}--`,
];

export const ORDER = eml(
  'From: =?utf-8?Q?M=C3=BCller_Shop?= <shop@example.com>',
  'To: Ann <ann@example.net>,',
  '\tbob@example.net',
  'Subject: Your order',
  'Date: Tue, 28 Apr 2026 10:32:00 +0200',
  'Message-ID: <order-1@example.com>',
  ...multipart(
    'mixed',
    'm',
    multipart(
      'alternative',
      'a',
      [
        'Content-Type: text/plain; charset=utf-8',
        'Content-Transfer-Encoding: quoted-printable',
        '',
        'Gr=C3=BC=',
        '=C3=9Fe',
        'Shop',
      ],
      multipart(
        'related',
        'r',
        ['Content-Type: text/html', '', '<img src="cid:logo">'],
        ['Content-Type: image/png', 'Content-ID: <logo>', 'Content-Transfer-Encoding: base64', '', 'AAEC'],
      ),
    ),
    [
      'Content-Type: application/pdf',
      'Content-Disposition: attachment; filename=a.pdf',
      'Content-Transfer-Encoding: base64',
      '',
      'JVBE',
      'Rg==',
    ],
    ['Content-Type: message/rfc822', '', 'Subject: Earlier', ...multipart('mixed', 'i', ['', 'one'], ['', 'two'])],
  ),
  '',
);

/** All that a reader sees of a message, as plain data. */
export async function viewOf(email) {
  const { from, to, subject, date, messageId, text, html } = email;
  const files = email.attachments.filter((part) => part.children.length === 0);
  const attachments = await Promise.all(files.map(async (part) => [part.filename, latin1(await part.bytes())]));
  return {
    from: String(from),
    to: to.map(String),
    subject,
    date,
    messageId,
    text,
    html,
    attachments,
    tree: outline(email),
  };
}

export async function* inChunks(bytes, size) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

export function savedAs(name, bytes) {
  const folder = mkdtempSync(path.join(tmpdir(), 'postwire-eml-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(path.join(folder, name), bytes);
  return path.join(folder, name);
}
