import type { Address } from '../address/address.js';
import { readInput } from '../checking/input.js';
import type { Outcome } from './summary.js';

export interface NewsletterSendOptions {
  /** The file that records who has been sent to, so that the same call resumes. With `false`, it sends to all again. */
  journal: string | false;
  /** Syncs the journal to disk before each message, so that it also survives a power loss. */
  durable?: boolean;
  /** Sends again to those who may already have it. */
  resendInDoubt?: boolean;
  /** Tries again those whom the server refused for good. */
  retryFailed?: boolean;
  /** Asked shortly before each message. `true` skips the reader. Compare by `address.key`. */
  suppress?: (address: Address) => boolean | Promise<boolean>;
  /** Stops the run without leaving anybody in doubt. */
  signal?: AbortSignal;
  /** Told of each row once, as it ends. A promise is awaited, and a failure stops the run. */
  onOutcome?: (outcome: Outcome) => unknown;
}

const KNOWN = ['journal', 'durable', 'resendInDoubt', 'retryFailed', 'suppress', 'signal', 'onOutcome'];

export function readSendOptions(options: unknown = {}): NewsletterSendOptions {
  return readInput('INVALID_OPTIONS', 'options', options, { known: KNOWN }, (input) => {
    const journal = input.raw('journal');
    if (journal !== false && (typeof journal !== 'string' || journal === '')) {
      input.report(
        'journal',
        "must be a file's path, such as 'march.journal', or false to send without a way to resume",
      );
    }
    const durable = input.boolean('durable');
    if (durable && journal === false) input.report('durable', 'needs a journal');
    return {
      journal: journal as string | false,
      durable,
      resendInDoubt: input.boolean('resendInDoubt'),
      retryFailed: input.boolean('retryFailed'),
      suppress: input.callback('suppress'),
      signal: input.signal(),
      onOutcome: input.callback('onOutcome'),
    };
  });
}
