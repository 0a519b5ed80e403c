// Reads the notifications that Amazon SES publishes as JSON, when Amazon SNS delivers them by mail.
import { isRecord } from '../validation/input.js';
import { complaintOf } from './complaint.js';
import { diagnose } from './diagnose.js';
import { addressesIn, messageIdIn } from './fields.js';
import type { Layout } from './layout.js';
import type { Reading } from './report.js';

export function readSesNotification({ email, notice }: Layout): Reading | undefined {
  if (!/(?:^|\.)sns\.amazonaws\.com$/i.test(email.from?.domain ?? '')) return undefined;
  // Sendmail breaks a long line with "!", a line end and a space.
  const text = (email.text ?? notice).replaceAll('!\n ', '');
  const outer = parse(text.slice(0, text.lastIndexOf('}') + 1));
  const event = typeof outer.Message === 'string' ? parse(outer.Message) : outer;
  const mail = recordOf(event.mail);
  const reading = readEvent(event);
  const messageId = messageIdIn(textOf(recordOf(mail.commonHeaders).messageId));
  return reading?.findings.length ? { ...reading, messageId, returnPath: textOf(mail.source) } : undefined;
}

function readEvent({ bounce, complaint, delivery, deliveryDelay }: Record<string, unknown>): Reading | undefined {
  if (isRecord(bounce)) return failuresOf('bounce', bounce.bouncedRecipients);
  if (isRecord(deliveryDelay)) return failuresOf('delay', deliveryDelay.delayedRecipients);
  if (isRecord(complaint)) {
    const named = listOf(complaint.complainedRecipients).map((entry) => textOf(recordOf(entry).emailAddress));
    return complaintOf(named.flatMap(addressesIn), textOf(complaint.complaintFeedbackType) ?? 'abuse');
  }
  if (!isRecord(delivery)) return undefined;
  const verdict = diagnose('delivered', { diagnostic: textOf(delivery.smtpResponse), passages: [] });
  const addresses = listOf(delivery.recipients).map(textOf).flatMap(addressesIn);
  return { kind: 'delivered', findings: addresses.map((address) => ({ address, ...verdict })) };
}

function failuresOf(kind: 'bounce' | 'delay', recipients: unknown): Reading {
  const findings = listOf(recipients).map((entry) => {
    const { emailAddress, status, diagnosticCode } = recordOf(entry);
    const [address] = addressesIn(textOf(emailAddress));
    const diagnostic = textOf(diagnosticCode)?.replace(/^smtp; ?/i, '');
    return { address, ...diagnose(kind, { address, status: textOf(status), diagnostic, passages: [] }) };
  });
  return { kind, findings };
}

function parse(json: string): Record<string, unknown> {
  try {
    return recordOf(JSON.parse(json.replaceAll('\n', '')));
  } catch {
    return {};
  }
}

const recordOf = (value: unknown): Record<string, unknown> => (isRecord(value) ? value : {});
const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);
const textOf = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);
