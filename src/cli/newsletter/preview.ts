import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { asBuffer } from '../../content/content.js';
import { parseEml } from '../../eml/parse.js';
import type { ParsedEmail } from '../../eml/parsed-email.js';
import { makeFolder, refuseToOverwrite, writing } from '../output/files.js';

/** Writes each message as it would be sent, and its bodies as they would arrive. Gives the files' paths. */
export async function writePreviews(folder: string, emls: Uint8Array[], inputs: readonly string[]): Promise<string[]> {
  const files = new Map<string, string | Uint8Array>();
  for (const [index, eml] of emls.entries()) {
    const email = await parseEml(eml);
    const stem = join(folder, `sample-${index + 1}`);
    // With the byte-order mark, a browser reads UTF-8 whatever the HTML says.
    if (email.html !== undefined) files.set(`${stem}.html`, `\ufeff${await withImages(email.html, email)}`);
    if (email.text !== undefined) files.set(`${stem}.txt`, email.text);
    files.set(`${stem}.eml`, eml);
  }
  for (const path of files.keys()) refuseToOverwrite('--preview', path, inputs);
  makeFolder(folder);
  for (const [path, content] of files) writing(path, () => writeFileSync(path, content));
  return [...files.keys()];
}

/** A browser knows no cid: URLs. */
async function withImages(html: string, { attachments }: ParsedEmail): Promise<string> {
  const urls = new Map<string, string>();
  for (const part of attachments) {
    if (part.cid)
      urls.set(part.cid, `data:${part.contentType};base64,${asBuffer(await part.bytes()).toString('base64')}`);
  }
  return html.replace(/cid:([^\s"'<>)]+)/g, (whole, cid: string) => urls.get(cid) ?? whole);
}
