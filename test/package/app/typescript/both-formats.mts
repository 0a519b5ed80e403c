// A class with private fields is assignable only to its own declaration, so this needs one set of types for both formats.
import type { Mailer } from 'postwire';
import { mailer } from './send.js';

export const same: Mailer = mailer;
