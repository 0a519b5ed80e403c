import { amend, type MailError } from '../errors/mail-error.js';
import type { Result } from './courier.js';

/** Each of these has used up its retries, or may have been delivered. */
const MAX_BROKEN_SESSIONS = 5;
export const MAX_UNEXPLAINED_REFUSALS = 20;
/** A list has blocks of dead addresses, but a server that is set up wrongly also knows no user. */
const MAX_REFUSED_READERS = 100;

/** Counts failures that are alike and in a row, which say more about the server than about their readers. */
export class Streak {
  #likeness: string | undefined;
  #length = 0;

  /** Whether the result is a success, or a failure of another sort than the last. */
  isBrokenBy({ error }: Result): boolean {
    return !error || likenessOf(error) !== this.#likeness;
  }

  /** Takes the result of a reader for whom the server was tried, and gives the reason to stop if there now is one. */
  add(result: Result): MailError | undefined {
    const { error, tried } = result;
    if (this.isBrokenBy(result)) [this.#likeness, this.#length] = [error && likenessOf(error), 0];
    // Those who were refused before do not count: a later run meets them all in a row, and must get past them.
    if (!error || (tried?.wasDeferred && error.reply)) return undefined;
    const unexplainedLimit = error.reply ? MAX_UNEXPLAINED_REFUSALS : MAX_BROKEN_SESSIONS;
    const limit = tried?.scope === 'reader' ? MAX_REFUSED_READERS : unexplainedLimit;
    if (++this.#length < limit) return undefined;
    return amend(
      error,
      {},
      `${limit} readers in a row failed in the same way, so the run has stopped. The last: ${error.message}`,
    );
  }
}

/** Without the addresses, queue ids and times that differ from one reply to the next. */
function likenessOf({ code, reply }: MailError): string {
  if (!reply) return 'no reply';
  const words = reply.text.split(/\s+/).filter((word) => !/[@\d]|\.\w/.test(word));
  return [code, reply.code, reply.enhancedCode, ...words].join(' ');
}
