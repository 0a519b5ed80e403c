export { readRecipients, type ReadRecipientsOptions } from '../table/read-recipients.js';
export type { Row } from '../table/row.js';
export type { NewsletterInit, UnsubscribeInit } from './definition.js';
export { Newsletter } from './newsletter.js';
export type { NewsletterSendOptions } from './send-options.js';
export type { Outcome, Status, Summary } from './summary.js';
export { unsubscribeHandler, type UnsubscribeHandlerOptions } from './unsubscribe-handler.js';
export type { UnsubscribeEvent } from './unsubscribe-token.js';
