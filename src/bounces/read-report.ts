// Reads what comes back after a message was accepted: bounces, delays, complaints and automatic replies.
//
// layout.ts divides a message into its notice, its fields and the returned copy. Each format then has a reader:
// complaint.ts, ses-notification.ts, delivery-report.ts and auto-reply.ts. For a delivery report, recognize.ts says
// whether it is one, notice.ts finds the recipients in its prose, and diagnose.ts decides whose address is dead.
import { isUint8Array } from 'node:util/types';

import { parseEml } from '../eml/parse.js';
import { MailError } from '../errors/mail-error.js';
import { readVerp, type Verp } from '../token/verp.js';
import { withoutUndefined } from '../validation/input.js';
import { hasAutoReplySubject, readAutoReply } from './auto-reply.js';
import { readComplaint } from './complaint.js';
import { readDeliveryReport, wrapsReport } from './delivery-report.js';
import { addressesIn, fieldsOf, keyOf, messageIdIn, toMailbox } from './fields.js';
import { type Layout, layoutOf } from './layout.js';
import { originOf } from './recognize.js';
import type { Finding, Reading, Report, ReportRecipient } from './report.js';
import { readSesNotification } from './ses-notification.js';

/** A report with what is needed to check it against the mail that was sent. */
export interface ReportDetails {
  kind: Report['kind'];
  messageId: string | undefined;
  /** There is at least one, and an address may appear in several. */
  findings: Finding[];
  /** The values in the return paths that the report shows. Their signatures have not been checked. */
  verps: Verp[];
  date: Date | undefined;
}

/** Where a report shows the address that it was sent to. */
const ENVELOPE_FIELDS = ['x-original-to', 'delivered-to', 'envelope-to', 'x-envelope-to', 'to'];

/**
 * Reads a bounce, a delay, a complaint or an automatic reply. It resolves to `undefined` for ordinary mail, and rejects
 * with `INVALID_MESSAGE` for what is no mail at all. Anybody can write a report, and this function checks no signature.
 *
 * @example
 * const report = await readReport(await readFile('bounce.eml'));
 * for (const { address, reason, suppress } of report?.recipients ?? []) if (suppress) await list.add(address, { reason });
 */
export async function readReport(eml: Uint8Array | string): Promise<Report | undefined> {
  if (typeof eml !== 'string' && !isUint8Array(eml)) {
    throw new MailError('INVALID_INPUT', 'readReport takes a whole message, as a Uint8Array or a string.');
  }
  const details = await readReportDetails(eml);
  if (typeof details === 'string') return undefined;
  const { kind, messageId, findings, verps } = details;
  const key = verps.find((verp) => verp.key !== undefined)?.key;
  // The return path is better than a name that is missing or redacted. Otherwise the report speaks for itself.
  const isUnnamed = kind === 'complaint' || findings.every(({ address }) => address === undefined);
  const named = key !== undefined && isUnnamed ? [findingFor(key, findings)] : findings;
  const forwardedTo = named.map((finding) => ({ ...finding, address: finding.failedAt }));
  const recipients = withoutRepeats([...named, ...forwardedTo]).flatMap(
    ({ address, status, diagnostic, reason, suppress }): ReportRecipient[] =>
      address === undefined ? [] : [withoutUndefined({ address, status, diagnostic, reason, suppress })],
  );
  return withoutUndefined({ kind, messageId, recipients });
}

/** `unrecognized` is a message from a mail server that no reader understands. */
export async function readReportDetails(
  eml: Uint8Array | string,
): Promise<ReportDetails | 'ordinary' | 'unrecognized'> {
  const outer = await layoutOf(await parseEml(eml));
  const layout = wrapsReport(outer) ? await unwrap(outer) : outer;
  const reading =
    readComplaint(layout) ??
    readSesNotification(layout) ??
    // An out-of-office note may quote anything, even a bounce.
    (hasAutoReplySubject(layout) && !layout.deliveryStatus ? undefined : readDeliveryReport(layout)) ??
    readAutoReply(layout);
  if (!reading) return originOf(layout) === 'server' ? 'unrecognized' : 'ordinary';
  return {
    kind: reading.kind,
    messageId: messageIdOf(reading, layout),
    findings: reading.findings,
    verps: verpsOf(reading, outer, layout),
    date: outer.email.date,
  };
}

async function unwrap(outer: Layout): Promise<Layout> {
  const inner = await parseEml(await outer.readReturned()).catch(() => undefined);
  return inner ? layoutOf(inner) : outer;
}

/**
 * What a report means for the one reader whom its message was sent to. If it names only others, the reader's mail was
 * forwarded to them, and the reader is lost only if all of them are.
 */
export function findingFor(key: string, findings: Finding[]): Finding & { address: string } {
  const own = withoutRepeats(findings).find(({ address }) => address !== undefined && keyOf(address) === key);
  return { ...(own ?? findings.find(({ suppress }) => !suppress) ?? findings[0]!), address: own?.address ?? key };
}

/** One address appears twice when it is forwarded to two that fail. The milder verdict counts. */
export function withoutRepeats(findings: Finding[]): Finding[] {
  const byKey = new Map<string, Finding>();
  for (const finding of findings) {
    const key = keyOf(finding.address ?? '');
    if (byKey.get(key)?.suppress !== false) byKey.set(key, finding);
  }
  return [...byKey.values()];
}

function messageIdOf({ kind, messageId }: Reading, { email, returned, notice }: Layout): string | undefined {
  const answered = email.inReplyTo ?? email.references.at(-1);
  if (kind === 'auto-reply' && answered) return answered;
  const inNotice = (): string | undefined => {
    for (const [name, value] of fieldsOf(notice)) if (name === 'message-id') return value;
    return undefined;
  };
  return messageId ?? messageIdIn(returned.get('message-id')?.[0]) ?? messageIdIn(inNotice()) ?? answered;
}

function verpsOf({ returnPath = '' }: Reading, { email }: Layout, { returned }: Layout): Verp[] {
  const paths = [
    returnPath,
    ...ENVELOPE_FIELDS.flatMap((name) => email.headers.getAll(name)),
    ...email.headers.getAll('received').map((value) => /\sfor (\S+)/.exec(value)?.[1] ?? ''),
    ...(returned.get('return-path') ?? []),
    // A complaint may have lost its Return-Path, but the receiving server notes the sender in these too.
    ...['received-spf', 'authentication-results'].flatMap((name) => returned.get(name) ?? []),
  ];
  return paths
    .filter((path) => /v\d=/i.test(path))
    .slice(0, 20)
    .flatMap((path) => addressesIn(path.slice(0, 2000).replace(/(?:envelope-from|smtp\.mailfrom)=/gi, ' ')))
    .flatMap((address) => readVerp(address) ?? [])
    .filter(({ key }) => key === undefined || toMailbox(key) !== undefined);
}
