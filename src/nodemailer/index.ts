export type { NodemailerError } from './errors.js';
export type { NodemailerInfo } from './convert.js';
export { type NodemailerTransport, postwireTransport } from './transport.js';
