import { unlessAborted } from '../waiting/abort.js';
import { Conversation, needsUtf8 } from './conversation.js';
import { type Deadline, within } from './deadline.js';
import { type Dialling, dialInTurn } from './dial.js';
import type { ExpiringCache } from './expiring-cache.js';
import { Slots } from './slots.js';
import type { Finding } from './verification.js';

/** How long a failure of the whole server answers for the domain's other addresses. */
const SETBACK_MS = 60_000;
const FAILURES_BEFORE_GIVING_UP = 3;
/** Refusals of a made-up address that are about us or may pass. A full mailbox may be the one that catches all. */
const INCONCLUSIVE = new Set<Finding['reason']>([
  'blocked',
  'rate-limited',
  'greylisted',
  'temporary-failure',
  'mailbox-full',
]);

export interface Question {
  /** As it goes on the wire. */
  to: string;
  hosts: readonly string[];
  /** What is left of the deadline. It runs from when the address has the connection. */
  budgetMs: number;
  signal: AbortSignal | undefined;
}

export interface ProbeContext extends Dialling {
  /** By domain and host, since a backup MX often accepts what the first one refuses. */
  catchAlls: ExpiringCache<boolean>;
  /** Always the same, because greylisting knows a second try by its recipient. */
  madeUpUser: string;
}

interface Setback {
  finding: Finding;
  at: number;
}

/** Asks for the addresses of one domain, one after the other, over one connection. */
export class DomainProbe {
  readonly #domain: string;
  readonly #context: ProbeContext;
  readonly #turns = new Slots(1);
  #conversation: Conversation | undefined;
  #serverSetback: Setback | undefined;
  #catchAllSetback: Setback | undefined;
  #failuresInARow = 0;

  constructor(domain: string, context: ProbeContext) {
    this.#domain = domain;
    this.#context = context;
  }

  ask(question: Question): Promise<Finding> {
    const { budgetMs, signal } = question;
    const answer = this.#turns.run(signal, async () => {
      const endsAt = performance.now() + budgetMs;
      return (
        this.#ifRecent(this.#serverSetback) ??
        within(budgetMs, signal, (limit) => this.#askAnyHost(question, { signal: limit, endsAt }))
      );
    });
    return unlessAborted(answer, signal);
  }

  /** Says QUIT, once the question that has the connection is done. */
  end(): Promise<void> {
    return this.#turns.run(undefined, async () => this.#conversation?.end());
  }

  async #askAnyHost({ to, hosts, budgetMs, signal }: Question, deadline: Deadline): Promise<Finding> {
    const failures: Finding[] = [];
    let wasGreeted = false;
    for await (const conversation of this.#conversations(hosts, deadline)) {
      const isOpen = conversation instanceof Conversation;
      const { finding, isAnswer } = isOpen
        ? await this.#askOn(conversation, to, deadline)
        : { finding: conversation, isAnswer: false };
      if (isAnswer) return finding;
      wasGreeted ||= isOpen;
      failures.push(finding);
      if (deadline.signal.aborted) break;
    }
    const finding = mostTelling(failures);
    if (signal?.aborted || finding.reason === 'dns-failure') return finding;
    // One failure may be chance, or the fault of one address. A ban or a blocked port is neither.
    const isPortBlocked = finding.reason === 'timeout' && budgetMs > this.#context.timeoutMs / 2;
    const isLasting = !wasGreeted && (finding.reason === 'blocked' || isPortBlocked);
    this.#countFailure(finding, isLasting);
    return finding;
  }

  #countFailure(finding: Finding, isLasting: boolean): void {
    if (isLasting || ++this.#failuresInARow >= FAILURES_BEFORE_GIVING_UP) this.#serverSetback = setback(finding);
  }

  /** The open conversation first, which the server may have ended meanwhile, and then new ones. */
  async *#conversations(hosts: readonly string[], deadline: Deadline): AsyncGenerator<Conversation | Finding> {
    if (this.#conversation?.isOpen) yield this.#conversation;
    for await (const outcome of dialInTurn(hosts, this.#context, deadline)) {
      yield 'reason' in outcome ? outcome : (this.#conversation = new Conversation(outcome, this.#context.probe.from));
    }
  }

  async #askOn(
    conversation: Conversation,
    to: string,
    deadline: Deadline,
  ): Promise<{ finding: Finding; isAnswer: boolean }> {
    const wasUsed = conversation.isUsed;
    const { finding, stage } = await conversation.ask(to, deadline);
    const { reason, reply } = finding;
    // At MAIL, a 4xx is about this host, and any refusal on a used connection may be about that connection alone.
    if (stage === 'mail' && reply && (reply.code < 500 || wasUsed)) await conversation.end();
    if (!conversation.isOpen) return { finding, isAnswer: false };

    // Postfix holds back a ban until RCPT, where it could also be the choice of one recipient.
    const isBan = stage === 'mail' && reason === 'blocked' && !needsUtf8(to);
    if (reason === 'blocked' || reason === 'rate-limited') this.#countFailure(finding, isBan);
    else this.#failuresInARow = 0;
    if (reason !== 'accepted') return { finding, isAnswer: true };
    return { finding: { ...finding, ...(await this.#testCatchAll(conversation, deadline)) }, isAnswer: true };
  }

  async #testCatchAll(conversation: Conversation, deadline: Deadline): Promise<Finding> {
    const key = `${this.#domain} ${conversation.host}`;
    let catchAll = this.#context.catchAlls.get(key);
    if (catchAll === undefined) {
      const doubt = this.#ifRecent(this.#catchAllSetback);
      if (doubt) return doubt;
      const { finding, stage } = await conversation.ask(`${this.#context.madeUpUser}@${this.#domain}`, deadline);
      catchAll = stage === 'rcpt' ? showsCatchAll(finding) : undefined;
      if (catchAll === undefined) {
        this.#catchAllSetback = setback({ ...finding, reason: 'maybe-catch-all' });
        return this.#catchAllSetback.finding;
      }
      this.#context.catchAlls.set(key, catchAll);
    }
    return { reason: catchAll ? 'catch-all' : 'accepted', catchAll };
  }

  /** Whoever has waited out greylisting gets a new try. */
  #ifRecent(known: Setback | undefined): Finding | undefined {
    const lifeMs = Math.min(SETBACK_MS, this.#context.probe.greylistWaitMs / 2 || SETBACK_MS);
    return known && Date.now() - known.at < lifeMs ? known.finding : undefined;
  }
}

function setback(finding: Finding): Setback {
  return { finding, at: Date.now() };
}

/** The server has just accepted a real address from us, so nearly any lasting refusal is about the made-up one. */
function showsCatchAll({ reason, reply }: Finding): boolean | undefined {
  if (reason === 'accepted') return true;
  return reply && reply.code >= 500 && !INCONCLUSIVE.has(reason) ? false : undefined;
}

function mostTelling(failures: Finding[]): Finding {
  return (
    failures.findLast(({ reply }) => reply) ??
    failures.findLast(({ reason }) => reason !== 'private-host') ?? { reason: 'private-host' }
  );
}
