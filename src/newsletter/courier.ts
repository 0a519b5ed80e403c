import { setImmediate as nextTurn } from 'node:timers/promises';
// All that happens for one reader, whether a journal or a queue keeps the record.
import type { Address } from '../address/address.js';
import { MailError, toMailError } from '../errors/mail-error.js';
import { phrase, term } from '../errors/phrase.js';
import { withReadDeadline } from '../message/outgoing.js';
import type { Hooks, Verdict } from '../mailer/delivery.js';
import type { Dispatcher } from '../mailer/dispatcher.js';
import type { Definition } from './definition.js';
import { stopsEverybody } from './consecutive-failures.js';
import type { Ledger, Standing } from './ledger.js';
import { type Letter, writeLetter } from './letter.js';
import { Press } from './press.js';
import type { Reader } from './reader.js';
import type { Status } from './summary.js';

export interface CourierOptions {
  suppress?: (address: Address) => boolean | Promise<boolean>;
  resendInDoubt?: boolean;
  retryFailed?: boolean;
  /** In place of the mailer's `retry.attempts`. */
  attempts?: number;
}

export interface Result {
  /** Missing when the reader was left unsent for the reason in `stop`. */
  status?: Exclude<Status, 'duplicate'>;
  error?: MailError;
  /** Why nobody more should be sent to for now. */
  stop?: MailError;
  /** Only when the server was tried: whether an earlier try had deferred or failed this reader. */
  tried?: { wasDeferred: boolean };
}

export type Submitter = Pick<Dispatcher, 'submit' | 'readTimeoutMs'>;

/** Takes one newsletter to one reader at a time, and to each only once. */
export class Courier {
  readonly #definition: Definition;
  readonly #press: Press;
  readonly #dispatcher: Submitter;
  readonly #options: CourierOptions;

  /** Reads the attachments. */
  static async open(definition: Definition, dispatcher: Submitter, options: CourierOptions): Promise<Courier> {
    return new Courier(
      definition,
      await withReadDeadline(Press.open(definition), dispatcher.readTimeoutMs),
      dispatcher,
      options,
    );
  }

  private constructor(definition: Definition, press: Press, dispatcher: Submitter, options: CourierOptions) {
    this.#definition = definition;
    this.#press = press;
    this.#dispatcher = dispatcher;
    this.#options = options;
  }

  /** Never rejects. After `stop` it commits nothing, but waits for a verdict that is owed. */
  async deliver(reader: Reader, ledger: Ledger, stop?: AbortSignal): Promise<Result> {
    const { suppress, resendInDoubt, retryFailed } = this.#options;
    try {
      const standing = await ledger.standingOf(reader.address.key);
      const isDone =
        standing === 'sent' || (standing === 'inDoubt' && !resendInDoubt) || (standing === 'failed' && !retryFailed);
      if (isDone) return passOver(standing, reader.address);
      if (suppress && (await ask(suppress, reader.address))) return { status: 'suppressed' };
      // A verdict has just made room for this reader. The next message goes out first, and the server works while we render.
      await nextTurn();
      let letter: Letter;
      try {
        letter = writeLetter(this.#definition, reader);
      } catch (error) {
        // Not recorded, so the next run sends it once the row is mended.
        return { status: 'failed', error: toMailError(error, 'INVALID_INPUT', 'Cannot render the row') };
      }
      return await this.#send(letter, new Entry(ledger, reader.address, standing), stop);
    } catch (error) {
      return { stop: ledgerFailure(error) };
    }
  }

  async #send(letter: Letter, entry: Entry, stop: AbortSignal | undefined): Promise<Result> {
    const wasDeferred = entry.earlier === 'deferred' || entry.earlier === 'failed';
    let error: MailError;
    try {
      await this.#dispatcher.submit(this.#press.outgoing(letter), {
        stop,
        hooks: entry,
        attempts: this.#options.attempts,
      });
      return { status: 'sent', stop: entry.failure, tried: { wasDeferred } };
    } catch (thrown) {
      error = toMailError(thrown, 'INVALID_MESSAGE', 'Cannot send the message');
    }
    if (error.maybeDelivered) return { status: 'inDoubt', error, stop: entry.failure, tried: { wasDeferred } };
    if (entry.failure) return { stop: entry.failure };
    if (entry.inTheWay) return passOver(entry.inTheWay, entry.address);

    if (error.scope === 'caller' || stopsEverybody(error)) return { stop: error };
    // Only later readers can show whether the refusal was about this one.
    await entry.record('deferred', error);
    return { status: 'deferred', error, tried: { wasDeferred } };
  }
}

/** One reader's place in the ledger, kept in step with the attempts to send. */
export class Entry implements Hooks {
  readonly address: Address;
  readonly earlier: Standing | undefined;
  /** The ledger's own. */
  failure: MailError | undefined;
  /** What somebody else recorded before our claim. */
  inTheWay: Standing | undefined;
  readonly #ledger: Ledger;

  constructor(ledger: Ledger, address: Address, earlier: Standing | undefined) {
    this.#ledger = ledger;
    this.address = address;
    this.earlier = earlier;
  }

  async beforeCommit(): Promise<void> {
    try {
      this.inTheWay = await this.#ledger.claim(this.address.key, this.earlier);
    } catch (error) {
      this.failure = ledgerFailure(error);
    }
    if (this.failure || this.inTheWay) throw new MailError('ABORTED', 'The message could not be claimed.');
  }

  async afterVerdict(verdict: Verdict): Promise<void> {
    const standing = ({ accepted: 'sent', inDoubt: 'inDoubt', refused: 'deferred', withdrawn: 'deferred' } as const)[
      verdict.outcome
    ];
    try {
      const error = verdict.outcome === 'accepted' ? undefined : verdict.error;
      await this.#ledger.settle(this.address.key, { standing, isClaimed: true, error });
    } catch (error) {
      this.failure = ledgerFailure(error);
    }
  }

  async record(standing: Standing, error: MailError): Promise<void> {
    await this.#ledger.settle(this.address.key, { standing, isClaimed: false, error });
  }
}

async function ask(suppress: NonNullable<CourierOptions['suppress']>, address: Address): Promise<boolean> {
  try {
    return await suppress(address);
  } catch (error) {
    throw toMailError(error, 'INVALID_INPUT', 'suppress failed');
  }
}

function passOver(standing: Standing, { address }: Address): Result {
  if (standing === 'sent') return { status: 'alreadySent' };
  if (standing === 'failed') {
    const message = phrase`The server refused ${address} in an earlier run. To try again, use ${term('retryFailed')}.`;
    return { status: 'failed', error: new MailError('RECIPIENTS_REJECTED', message, { scope: 'recipient' }) };
  }
  const message = phrase`An earlier run may have delivered it to ${address}. To risk a second copy, use ${term('resendInDoubt')}.`;
  return {
    status: 'inDoubt',
    error: new MailError('CONNECTION_LOST', message, { maybeDelivered: true, inDoubt: [address] }),
  };
}

function ledgerFailure(error: unknown): MailError {
  return toMailError(error, 'CONNECTION_FAILED', 'Cannot keep the record of who was sent to');
}
