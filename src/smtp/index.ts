export { SmtpClient } from './client.js';
export type { ConnectionOptions } from './options.js';
export type { SaslExchange } from './sasl/credentials.js';
