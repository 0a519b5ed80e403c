export type { Field, Fields } from './header.js';
export { decodeHeader, encodeHeader } from './header.js';
export type { EmlLimits } from './limits.js';
export { parseEml, readEml } from './parse.js';
export type { ParsedEmail } from './parsed-email.js';
export type { Part } from './part.js';
