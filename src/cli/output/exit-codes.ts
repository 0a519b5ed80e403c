import { MailError, type MailErrorCode } from '../../errors/mail-error.js';

export const EXIT = { done: 0, permanent: 1, usage: 2, temporary: 3, inDoubt: 4, bug: 70, interrupted: 130 } as const;

export const EXIT_CODE_HELP = `
Exit codes:
  0  done                 2  bad usage or input    4    in doubt: may be delivered
  1  permanent failure    3  temporary failure     130  interrupted`;

const ABOUT_INPUT: MailErrorCode[] = [
  'INVALID_OPTIONS',
  'INVALID_ADDRESS',
  'INVALID_MESSAGE',
  'INVALID_INPUT',
  'FILE_UNREADABLE',
  'LIMIT_EXCEEDED',
];

export function usageError(message: string): MailError {
  return new MailError('INVALID_OPTIONS', message);
}

export function exitCodeOf(error: MailError): number {
  if (error.maybeDelivered) return EXIT.inDoubt;
  if (error.code === 'ABORTED') return EXIT.interrupted;
  if (error.retryable) return EXIT.temporary;
  return ABOUT_INPUT.includes(error.code) ? EXIT.usage : EXIT.permanent;
}
