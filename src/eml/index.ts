export type { Field, Fields } from './fields.js';
export { decodeHeader, encodeHeader } from './header-text.js';
export type { EmlLimits } from './limits.js';
export { parseEml, readEml } from './parse.js';
export type { ParsedEmail } from './parsed-email.js';
export type { Part } from './part.js';
