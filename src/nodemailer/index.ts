export type { NodemailerError } from './errors.js';
export type { NodemailerInfo } from './info.js';
export { type NodemailerTransport, postwireTransport } from './transport.js';
