import { extname } from 'node:path';
import mime from 'mime';
import type { Part } from '../../eml/part.js';

/** Most file systems take 255 bytes, and a repeat needs room for its number. */
const MAX_NAME_BYTES = 200;
const MAX_EXTENSION_LENGTH = 16;
/** What Windows forbids, and what is invisible or makes "gpj.exe" read as "exe.jpg". */
const UNSAFE = /[<>:"|?*\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;
const WINDOWS_DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[\d¹²³]) *(\.|$)/i;

/** A plain name that is safe on every system: no folders, not hidden, no device, and not to be taken for a flag. */
export function safeNameOf({ filename = '', contentType, section }: Part): { stem: string; extension: string } {
  const name = filename
    .slice(Math.max(filename.lastIndexOf('/'), filename.lastIndexOf('\\')) + 1)
    .replace(UNSAFE, '_')
    .replace(/^[\s.-]+/, '');
  const whole = withoutTrailingDots(name) || `part-${section}.${mime.getExtension(contentType) ?? 'bin'}`;
  const extension = extname(whole).length <= MAX_EXTENSION_LENGTH ? extname(whole) : '';
  const room = new Uint8Array(MAX_NAME_BYTES - Buffer.byteLength(extension));
  const { read } = new TextEncoder().encodeInto(whole.slice(0, whole.length - extension.length), room);
  const stem = withoutTrailingDots(whole.slice(0, read));
  return { stem: WINDOWS_DEVICE.test(stem) ? `_${stem}` : stem, extension };
}

/** Windows drops dots and spaces at the end of a name. */
function withoutTrailingDots(name: string): string {
  let end = name.length;
  while (name[end - 1] === '.' || name[end - 1] === ' ') end--;
  return name.slice(0, end);
}
