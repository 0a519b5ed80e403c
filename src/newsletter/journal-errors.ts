// Turns the system's reasons for not writing a journal into errors that say what to do.
import { MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';
import { phrase, term, type Wording } from '../errors/phrase.js';
import { quote } from '../errors/wording.js';

const JOURNAL = term('journal');
// A run that starts with an empty journal sends to everybody again, so advice to go elsewhere says to take it along.
const MOVE_IT = phrase`set ${JOURNAL} to a path on another disk, and copy the journal there first if it exists`;
const NO_PERMISSION = phrase`permission is denied. Let this user write to the file and to its folder, which holds the lock`;
const NO_FOLDER = phrase`its folder does not exist. Create the folder, or correct ${JOURNAL}`;

const EXPLANATIONS: Record<string, Wording> = {
  EACCES: NO_PERMISSION,
  EPERM: NO_PERMISSION,
  ENOENT: NO_FOLDER,
  ENOTDIR: NO_FOLDER,
  EISDIR: phrase`it is a folder. Set ${JOURNAL} to a file in it, such as march.journal`,
  EROFS: phrase`its file system is read-only. Mount it for writing, or ${MOVE_IT}`,
  ENOSPC: phrase`its disk is full. Free some space and run again, or ${MOVE_IT}`,
  EDQUOT: phrase`the disk quota is used up. Free some space and run again, or ${MOVE_IT}`,
  EFBIG: phrase`it has reached the limit on a file's size. Raise the limit (ulimit -f), or ${MOVE_IT}`,
  EMFILE: 'too many files are open. Raise the limit (ulimit -n)',
  EBUSY: 'another program has locked it. Close that program',
  ENAMETOOLONG: phrase`its name, or that of its lock, is too long. Give ${JOURNAL} a shorter name`,
};

/** `problem` continues a sentence, and ends with the fix. */
export function cannotWrite(path: string, problem: Wording, cause?: unknown): MailError {
  return new MailError('FILE_UNREADABLE', phrase`Cannot write the journal ${quote(path, 300)}: ${problem}.`, { cause });
}

/** Explains a system error. A MailError already has its explanation, and passes through. */
export function unwritable(path: string, cause: unknown): MailError {
  if (cause instanceof MailError) return cause;
  const problem = EXPLANATIONS[systemCodeOf(cause) ?? ''] ?? phrase`${messageOf(cause)}. Check its disk, or ${MOVE_IT}`;
  return cannotWrite(path, problem, cause);
}
