// Decides whom a report is about, and whether to believe it. The best evidence is a signed return path, then a
// Message-ID that is in a journal, and last of all what the report itself says.
import { keyOf } from '../../../bounces/fields.js';
import { findingFor, type ReportDetails, withoutRepeats } from '../../../bounces/read-report.js';
import type { Finding } from '../../../bounces/report.js';
import { isVerpOf } from '../../../token/verp.js';
import type { SentMail } from './sent-mail.js';

export interface Evidence {
  /** The unsubscribe secrets. With none, no signature is asked for. */
  secrets: readonly string[];
  sent: SentMail | undefined;
}

export interface Traced extends Finding {
  address: string;
  issue?: string;
  /** It is false if there is a secret, and the report has no good signature for this address. */
  isBelieved: boolean;
}

/** What providers write in place of the address of somebody who complained. */
const REDACTED = /^(?:redacted|undisclosed|x{3,})[^@]*@|@redacted\b/i;

/** A `stray` is about mail that no journal has. A `nameless` report does not show its reader. */
export function trace(report: ReportDetails, { secrets, sent }: Evidence): Traced[] | 'stray' | 'nameless' {
  const { kind, messageId, findings, verps, date } = report;
  const named = withoutRepeats(findings).filter(
    (finding): finding is Finding & { address: string } =>
      finding.address !== undefined && !(kind === 'complaint' && REDACTED.test(finding.address)),
  );
  const claimed = verps.flatMap(({ key }) => key ?? []);
  const likelyKeys = [...claimed, ...named.map(({ address }) => keyOf(address))];
  const sending = messageId === undefined ? undefined : sent?.byMessageId(messageId, likelyKeys);
  const signed = signedKey(report, sending ? [sending.key, ...likelyKeys] : likelyKeys, { secrets, sent });

  if (signed !== undefined) {
    // Some providers replace the Message-ID, so a signed report is ours even if no journal has that.
    const issue = sending?.key === signed ? sending.issue : sent?.issueBefore(signed, date);
    return [{ ...findingFor(signed, findings), issue, isBelieved: true }];
  }
  const isBelieved = secrets.length === 0;
  if (sending) return [{ ...findingFor(sending.key, findings), issue: sending.issue, isBelieved }];
  if (sent && messageId !== undefined) return 'stray';

  const readers = isBelieved && claimed[0] !== undefined ? [findingFor(claimed[0], findings)] : named;
  if (readers.length === 0) return 'nameless';
  const traced = readers.map((reader) => ({
    ...reader,
    issue: sent?.issueBefore(keyOf(reader.address), date),
    isBelieved,
  }));
  const ours = traced.filter(({ issue }) => !sent || issue !== undefined);
  return ours.length > 0 ? ours : 'stray';
}

/** The short form of a return path holds no address, so it is tried on those at hand, and then on the journals'. */
function signedKey({ verps }: ReportDetails, likelyKeys: string[], { secrets, sent }: Evidence): string | undefined {
  for (const verp of verps) {
    const candidates = verp.key === undefined ? likelyKeys : [verp.key];
    const key = candidates.find((candidate) => isVerpOf(verp, candidate, secrets));
    if (key !== undefined) return key;
    if (verp.key !== undefined) continue;
    const inJournal = secrets.map((secret) => sent?.bySignature(verp.signature, secret)).find(Boolean);
    if (inJournal !== undefined) return inJournal;
  }
  return undefined;
}
