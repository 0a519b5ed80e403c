import type { MailError } from '../errors/mail-error.js';

/** How an attempt to reach a reader ended. A claim that has no outcome stands as `inDoubt`. */
export type Standing = 'sent' | 'failed' | 'deferred' | 'inDoubt';

type Eventually<T> = T | Promise<T>;

/**
 * The record of who has one newsletter, by `Address.key`. It is what keeps anybody from getting it twice.
 * A method that throws stops the sending.
 */
export interface Ledger {
  /** `undefined` for a reader who has not been tried. */
  standingOf(key: string): Eventually<Standing | undefined>;
  /**
   * Records that the message is about to pass its commit point, if the reader is untried, deferred, or still stands
   * as `expected`, which `standingOf` gave. Otherwise it changes nothing, and returns the standing that is in the way.
   */
  claim(key: string, expected: Standing | undefined): Eventually<Standing | undefined>;
  /**
   * Records an outcome, and so ends a claim. `deferred` after a claim releases it. `isClaimed` is false when the
   * server refused before the commit point, so the outcome must not replace somebody else's claim or `sent`.
   */
  settle(key: string, outcome: { standing: Standing; isClaimed: boolean; error?: MailError }): Eventually<void>;
}

/** For `journal: false`. */
export const NO_LEDGER: Ledger = { standingOf: () => undefined, claim: () => undefined, settle: () => {} };
