import { createHash, randomBytes } from 'node:crypto';
import { appendFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { Email } from 'postwire';
import { interleave, runWorker, scratch, show, target } from '../harness.mjs';
import { merge, recipient, template } from '../workloads.mjs';

const OTHERS = ['mailparser', 'postal-mime'];
const BYTES_A_LINE = 57;

/** HTML and its text in quoted-printable, about 50 KB together. */
async function ordinaryMessage() {
  const reader = recipient(1);
  const html = merge(template(24_000), reader);
  const subject = `News for ${reader.name}`;
  const to = { name: reader.name, address: reader.email };
  const bytes = await new Email({ from: 'Shop <shop@example.com>', to, subject, html }).toEml();
  const file = path.join(scratch, 'ordinary.eml');
  writeFileSync(file, bytes);
  return { file, subject, html, kilobytes: Math.round(bytes.length / 1000) };
}

/** Written piece by piece, because on Linux a worker's peak memory starts at that of this process. */
function messageWithAttachment(megabytes) {
  const file = path.join(scratch, 'large.eml');
  const hash = createHash('sha256');
  const head = [
    'Subject: Backup\r\nContent-Type: multipart/mixed; boundary=b\r\n',
    '--b\r\n\r\nAttached.',
    '--b\r\nContent-Type: application/octet-stream\r\nContent-Transfer-Encoding: base64\r\n\r\n',
  ];
  writeFileSync(file, head.join('\r\n'));
  const piece = randomBytes(BYTES_A_LINE * 1024);
  const lines = Buffer.from(piece.toString('base64').replace(/.{76}/g, '$&\r\n'));
  for (let size = 0; size < megabytes * 2 ** 20; size += piece.length) {
    hash.update(piece);
    appendFileSync(file, lines);
  }
  appendFileSync(file, '--b--\r\n');
  return { file, sha256: hash.digest('hex') };
}

export default async function eml() {
  const { kilobytes, ...ordinary } = await ordinaryMessage();
  const parsed = await interleave(['postwire', ...OTHERS], (parser) =>
    runWorker('parse-eml', { ...ordinary, parser, count: 1000, warmUp: 200 }),
  );
  show(`Parsing a ${kilobytes} KB message, with its text and HTML read`, parsed);
  for (const name of OTHERS) target(`times as fast as ${name}`, parsed[name].ms / parsed.postwire.ms, { atLeast: 1 });

  const large = messageWithAttachment(100);
  const streamed = await interleave(['postwire'], () => runWorker('read-eml', large));
  show('Streaming a 100 MB attachment out of a file', streamed);
  target('peak MB', streamed.postwire.peakMb, { under: 120 });
}
