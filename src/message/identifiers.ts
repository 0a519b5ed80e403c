import { randomUUID } from 'node:crypto';
import { type Address, asciiDomainOf } from '../address/address.js';
import { Invalid } from '../checking/input.js';

const MAX_ID_LENGTH = 900;

/** `unique` defaults to a random one. The domain is the sender's, so the id tells nothing about this machine. */
export function createMessageId(from: Address | undefined, unique: string = randomUUID()): string {
  return `<${unique}@${from ? asciiDomainOf(from) : 'postwire.invalid'}>`;
}

/** Our own message's id, in angle brackets. */
export function readMessageId(text: string): string {
  const id = readForeignId(text);
  if (!/^<[^@]+@[^@]+>$/.test(id)) throw new Invalid("must look like 'unique@example.com'");
  return id;
}

/** The ids of other messages, separated by white space, with or without commas. They are as their senders made them, so an @ is not required. */
export function readForeignIds(value: unknown): string[] {
  if (typeof value !== 'string') throw new Invalid('must be a string');
  return value.replace(/>,?</g, '> <').split(/,?\s+/).filter(Boolean).map(readForeignId);
}

export function readForeignId(text: string): string {
  const id = text.trim().replace(/^<(.*)>$/, '$1');
  if (!/^[!-;=?-~]+$/.test(id)) throw new Invalid('must be one id: printable ASCII without spaces');
  if (id.length > MAX_ID_LENGTH) throw new Invalid(`must be at most ${MAX_ID_LENGTH} characters long`);
  return `<${id}>`;
}
