import { MailError } from '../../errors/mail-error.js';
import { inTermsOfFlags } from '../output/flag-wording.js';

/** One thing that `doctor` looked at. */
export interface Check {
  name: 'connection' | 'tls' | 'certificate' | 'extensions' | 'login' | 'spf' | 'dmarc' | 'dkim';
  status: 'ok' | 'warning' | 'failed' | 'skipped';
  detail: string;
  fix?: string;
  /** With `failed`: it may pass by itself. */
  retryable?: boolean;
  /** What was seen, for scripts. */
  facts?: object;
}

export type Finding = Omit<Check, 'name'>;

/** The library's message names the fix. */
export function failureOf(error: unknown): Finding {
  if (!(error instanceof MailError)) throw error;
  return { status: 'failed', detail: inTermsOfFlags(error), retryable: error.retryable, facts: { code: error.code } };
}
