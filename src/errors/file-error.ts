import { MailError, messageOf, systemCodeOf } from './mail-error.js';
import { quote } from './wording.js';

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file',
  ENOTDIR: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission is denied',
};

/** `cause` is a system error, or the reason in words. */
export function fileUnreadable(path: string | URL, cause: unknown): MailError {
  if (cause instanceof MailError) return cause;
  const reason = REASONS[systemCodeOf(cause) ?? ''] ?? messageOf(cause);
  return new MailError('FILE_UNREADABLE', `Cannot read ${quote(String(path), 300)}: ${reason}.`, {
    cause: cause instanceof Error ? cause : undefined,
  });
}
