import { MailError, messageOf } from '../../errors/mail-error.js';
import { EXIT, exitCodeOf } from './exit-codes.js';
import { inTermsOfFlags } from './flag-wording.js';
import { note, printJson, showStatusLine } from './terminal.js';

/** Prints why a command failed, and gives its exit code. */
export function reportFailure(error: unknown, asJson: boolean): number {
  showStatusLine('');
  if (!(error instanceof MailError)) {
    if (asJson) printJson({ ok: false, error: { code: 'BUG', message: messageOf(error) } });
    note(`This is a bug in postwire:\n${error instanceof Error ? error.stack : String(error)}`);
    return EXIT.bug;
  }
  if (asJson) printJson({ ok: false, error: errorToJson(error) });
  else {
    note(`postwire: ${inTermsOfFlags(error)}`, 'red');
    if (error.maybeDelivered && error.messageId) note(`Look for ${error.messageId} in the server's log.`);
  }
  return exitCodeOf(error);
}

export function errorToJson(error: MailError): object {
  const { code, retryable, maybeDelivered, scope, attempts, server, reply, rejected, inDoubt, messageId } = error;
  const message = inTermsOfFlags(error);
  return { code, message, retryable, maybeDelivered, scope, attempts, server, reply, rejected, inDoubt, messageId };
}
