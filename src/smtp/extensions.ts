import type { Reply } from '../errors/mail-error.js';

/** The parameters of each extension, by its keyword in upper case. */
export type Extensions = ReadonlyMap<string, readonly string[]>;

/** RFC 5321 §4.1.1.1. Servers that still serve old Outlook write `AUTH=PLAIN`, alone or beside `AUTH LOGIN`. */
export function readExtensions(ehlo: Reply): Extensions {
  const extensions = new Map<string, readonly string[]>();
  for (const line of ehlo.text.split('\n').slice(1)) {
    const [keyword, ...parameters] = line
      .trim()
      .toUpperCase()
      .replace(/^AUTH=/, 'AUTH ')
      .split(/\s+/);
    if (keyword) extensions.set(keyword, [...new Set([...(extensions.get(keyword) ?? []), ...parameters])]);
  }
  return extensions;
}

/** RFC 1870 §4: a missing size, or 0, is no limit. */
export function maxMessageBytesOf(extensions: Extensions): number {
  return positiveOrUnlimited(extensions.get('SIZE')?.[0]);
}

/** RFC 9422 §4. */
export function limitOf(extensions: Extensions, name: 'MAILMAX' | 'RCPTMAX' | 'RCPTDOMAINMAX'): number {
  const parameter = extensions.get('LIMITS')?.find((each) => each.startsWith(`${name}=`));
  return positiveOrUnlimited(parameter?.slice(name.length + 1));
}

function positiveOrUnlimited(digits = ''): number {
  return (/^\d+$/.test(digits) && Number(digits)) || Infinity;
}
