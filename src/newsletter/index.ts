export { readRecipients, type ReadRecipientsOptions } from '../recipient-list/read-recipients.js';
export type { Row } from '../recipient-list/row.js';
export type { NewsletterInit, UnsubscribeInit } from './definition.js';
export { Newsletter } from './newsletter.js';
export type { NewsletterSendOptions } from './run.js';
export type { Outcome, Status, Summary } from './summary.js';
export { unsubscribeHandler, type UnsubscribeHandlerOptions } from './unsubscribe.js';
export type { UnsubscribeEvent } from './unsubscribe.js';
