import type { MailError } from '../errors/mail-error.js';

const QUIET_MS = 10_000;

/** One cause fails every job in hand and every reconnect, so errors of one code and reply are told once in a while. */
export function errorReporter(onError = warn): (error: MailError) => void {
  const toldAt = new Map<string, number>();
  return (error) => {
    const likeness = `${error.code} ${error.reply?.code ?? error.message}`;
    const now = performance.now();
    for (const [other, at] of toldAt) if (now - at >= QUIET_MS) toldAt.delete(other);
    if (toldAt.has(likeness)) return;
    toldAt.set(likeness, now);
    // A listener that fails must not keep an outcome from being recorded.
    (async () => onError(error))().catch(() => warn(error));
  };
}

function warn({ message, code }: MailError): void {
  process.emitWarning(message, { type: 'PostwireQueueWarning', code });
}
