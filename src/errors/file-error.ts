import { MailError, messageOf, systemCodeOf } from './mail-error.js';
import { quote } from './wording.js';

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file',
  ENOTDIR: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission is denied',
};

/** Words for the common system errors. Unlike the system's own, they never hold the path. */
export function plainReasonOf(cause: unknown): string | undefined {
  return REASONS[systemCodeOf(cause) ?? ''];
}

/** `cause` is a system error, or the reason in words. */
export function fileUnreadable(path: string | URL, cause: unknown): MailError {
  if (cause instanceof MailError) return cause;
  const reason = plainReasonOf(cause) ?? messageOf(cause);
  return new MailError('FILE_UNREADABLE', `Cannot read ${quote(String(path), 300)}: ${reason}.`, {
    cause: cause instanceof Error ? cause : undefined,
  });
}
