export type { NodemailerError } from './errors.js';
export type { NodemailerInfo } from './mail.js';
export { type NodemailerTransport, postwireTransport } from './transport.js';
