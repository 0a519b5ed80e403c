// One run of the command: reads each message, adds to the suppression list, prints, and counts.
import { keyOf } from '../../../bounces/fields.js';
import { readReportDetails } from '../../../bounces/read-report.js';
import { MailError } from '../../../errors/mail-error.js';
import { KeyTable } from '../../../recipient-list/key-table.js';
import type { SuppressionList } from '../../../suppression/suppression-list.js';
import { inTermsOfFlags } from '../../errors.js';
import { note, outputDrained, printable } from '../../terminal.js';
import type { Format, IssueCounts, Result, Summary, Totals } from './output.js';
import type { Message } from './sources.js';
import { type Evidence, trace } from './trace.js';

interface Settings extends Evidence {
  format: Format;
  since: Date | undefined;
  /** What to do about an address that is not on the list. It is missing if no list was named. */
  action: 'added' | 'would-add' | undefined;
  /** A dry run has none if the file does not exist yet. */
  list: SuppressionList | undefined;
  /** Whether to report a message that cannot be read on standard error. */
  isNoting: boolean;
}

/** The additions of one batch share a disk sync. */
const RESULTS_PER_BATCH = 500;
const MAX_UNREADABLE_KEPT = 1000;
const FIGURES = ['bounces', 'dead', 'complaints'] as const;

export class BounceRun {
  readonly summary: Summary = {
    messages: 0,
    reports: 0,
    ordinary: 0,
    stray: 0,
    old: 0,
    unreadable: 0,
    suppress: 0,
    added: 0,
    unsigned: 0,
  };
  readonly #settings: Settings;
  readonly #unreadable: Totals['unreadable'] = [];
  readonly #issues = new Map<string, IssueCounts>();
  /** A reader counts once for each figure of an issue, however many reports there are. The value has a bit for each. */
  readonly #counted = new KeyTable();
  readonly #added = new KeyTable();
  #batch: Result[] = [];
  #failures = 0;

  constructor(settings: Settings) {
    this.#settings = settings;
    for (const [id, sent] of settings.sent?.counts() ?? [])
      this.#issues.set(id, { id, sent, bounces: 0, dead: 0, complaints: 0 });
  }

  get totals(): Pick<Totals, 'summary' | 'issues' | 'unreadable'> {
    const issues = this.#settings.sent && [...this.#issues.values()];
    return { summary: this.summary, issues, unreadable: this.#unreadable };
  }

  /** Whether there was something to read, and none of it was mail. */
  get hasOnlyFailed(): boolean {
    return this.#failures > 0 && this.#failures === this.summary.messages;
  }

  async take(message: Message): Promise<void> {
    this.summary.messages++;
    try {
      if ('error' in message) throw message.error;
      await this.#read(message.source, message.bytes);
    } catch (error) {
      if (!(error instanceof MailError)) throw error;
      this.#failures++;
      this.#noteUnreadable(message.source, inTermsOfFlags(error, { 'email.json': '' }).trim());
    }
    if (this.#batch.length >= RESULTS_PER_BATCH) await this.flush();
  }

  /** An address is printed as added only once it is on disk. */
  async flush(): Promise<void> {
    const { list, action, format } = this.#settings;
    const batch = this.#batch;
    this.#batch = [];
    for (const result of batch) {
      if (!result.suppress || !action) continue;
      const key = keyOf(result.address);
      const isListed = this.#added.get(key) ?? (await list?.has({ address: result.address }));
      result.action = isListed ? 'already-listed' : action;
      if (!isListed) this.#added.set(key, 1);
    }
    const fresh = batch.filter((result) => result.action === 'added');
    await Promise.all(fresh.map(async ({ address, reason }) => list?.add({ address }, { reason })));
    this.summary.added = this.#added.size;
    for (const result of batch) format.add(result);
    await outputDrained();
  }

  async #read(source: string, bytes: Uint8Array): Promise<void> {
    const { since } = this.#settings;
    const report = await readReportDetails(bytes);
    if (report === 'ordinary') return this.#leaveOut('ordinary');
    if (report === 'unrecognized')
      return this.#noteUnreadable(source, 'It seems to come from a mail server, but is in no known form.');
    const { kind, messageId, date } = report;
    if (since && date && date < since) return this.#leaveOut('old');
    const readers = trace(report, this.#settings);
    if (readers === 'stray') return this.#leaveOut('stray');
    if (readers === 'nameless') return this.#noteUnreadable(source, `This ${kind} report does not name its recipient.`);

    this.summary.reports++;
    for (const { address, reason, status, diagnostic, issue, isBelieved, suppress: wouldSuppress } of readers) {
      const suppress = wouldSuppress && isBelieved;
      const action = wouldSuppress && !isBelieved ? 'unsigned' : undefined;
      const facts = { status, diagnostic, issue, messageId, date: date?.toISOString(), source };
      const result: Result = { address, kind, reason, suppress, action, ...facts };
      this.summary.suppress += Number(suppress);
      this.summary.unsigned += Number(action === 'unsigned');
      if (isBelieved) this.#countForIssue(result);
      this.#batch.push(result);
    }
  }

  #leaveOut(why: 'ordinary' | 'old' | 'stray'): void {
    this.summary[why]++;
  }

  #countForIssue({ issue, address, kind, reason, suppress }: Result): void {
    if (issue === undefined) return;
    const entry = `${keyOf(address)} ${issue}`;
    const applies = {
      bounces: kind === 'bounce',
      dead: kind === 'bounce' && suppress,
      complaints: reason === 'complaint',
    };
    let bits = this.#counted.get(entry) ?? 0;
    for (const [index, figure] of FIGURES.entries()) {
      if (!applies[figure] || bits & (1 << index)) continue;
      bits |= 1 << index;
      this.#issues.get(issue)![figure]++;
    }
    this.#counted.set(entry, bits);
  }

  #noteUnreadable(source: string, problem: string): void {
    this.summary.unreadable++;
    if (this.#unreadable.length < MAX_UNREADABLE_KEPT) this.#unreadable.push({ source, problem });
    if (this.#settings.isNoting) note(printable(`Could not read ${source}: ${problem}`), 'yellow');
  }
}
