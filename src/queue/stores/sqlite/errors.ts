// Says what went wrong with an outbox file, and what to do about it.
import { dirname } from 'node:path';
import { MailError, messageOf, systemCodeOf } from '../../../errors/mail-error.js';
import { quote } from '../../../errors/wording.js';
import { isBusy, RESULT, resultCodeOf } from './driver.js';

const shown = (path: string): string => quote(path, 300);

/** `advice` ends the message of a failure that may pass. */
export function explain(cause: unknown, path: string, advice = ''): MailError {
  if (cause instanceof MailError) return cause;
  const [result, system] = [resultCodeOf(cause), systemCodeOf(cause) ?? ''];
  const lasting = (reason: string): MailError => unusable(path, reason, cause);
  const passing = (code: 'TIMEOUT' | 'CONNECTION_FAILED', reason: string): MailError =>
    new MailError(code, `Cannot use the outbox ${shown(path)}: ${reason} ${advice}`.trim(), { retryable: true, cause });

  if (isBusy(cause)) {
    return passing(
      'TIMEOUT',
      'another process keeps it locked. Look for one that is stopped, or has a transaction open.',
    );
  }
  if (result === RESULT.full || ['ENOSPC', 'EDQUOT'].includes(system)) {
    return passing('CONNECTION_FAILED', 'the disk is full. Free some space there.');
  }
  if (result === RESULT.notADb) return notAnOutbox(path);
  if (result === RESULT.corrupt) return lasting('the file is damaged. Restore it, or move it away to begin anew.');
  if (result === RESULT.readOnly || ['EACCES', 'EPERM', 'EROFS'].includes(system)) {
    return lasting('it or its folder is read-only for this user. Allow writing to both, or choose another folder.');
  }
  if (['ENOENT', 'ENOTDIR'].includes(system)) {
    return lasting(`the folder ${shown(dirname(path))} does not exist. Make it first.`);
  }
  const fix = result === RESULT.io ? ' Check whether the disk or a quota is full.' : '';
  return passing('CONNECTION_FAILED', `${messageOf(cause)}.${fix}`);
}

export function unusable(path: string, reason: string, cause?: unknown): MailError {
  return new MailError('FILE_UNREADABLE', `Cannot use the outbox ${shown(path)}: ${reason}`, { cause });
}

export function notAnOutbox(path: string): MailError {
  const message = `The file ${shown(path)} is not a postwire outbox, and was left as it is.`;
  return new MailError(
    'INVALID_INPUT',
    `${message} Give the queue a file of its own, which it makes if there is none.`,
  );
}

export function newerSchema(path: string, version: number): MailError {
  const message = `The outbox ${shown(path)} is of version ${version}, which a newer postwire wrote.`;
  return new MailError('UNSUPPORTED', `${message} Its mail stays there. Upgrade postwire.`);
}
