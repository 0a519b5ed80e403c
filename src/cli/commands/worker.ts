import { MailError } from '../../errors/mail-error.js';
import { Mailer } from '../../mailer/mailer.js';
import type { QueueOutcome } from '../../queue/outcome.js';
import { QueueWorker } from '../../queue/queue-worker.js';
import { deferred } from '../../waiting/deferred.js';
import type { WorkerFlags } from '../flags/worker.js';
import { readMailerOptions } from '../input/mailer-options.js';
import { readRedisUrl } from '../input/redis-url.js';
import { fromEnvironment, readSecretFile } from '../input/secrets.js';
import { catchInterrupts, STOPPING } from '../interrupt.js';
import { watchSuppression } from '../newsletter/suppression.js';
import { EXIT } from '../output/exit-codes.js';
import { errorToJson, reportFailure } from '../output/failure.js';
import { inTermsOfFlags } from '../output/flag-wording.js';
import { note, print, printJson } from '../output/terminal.js';

export async function run(flags: WorkerFlags): Promise<number> {
  const { queueName: name, attempts, retryDelay: delayMs, unsubscribeSecretFile: secretFile } = flags;
  const redis = await readRedisUrl(flags);
  const mailer = new Mailer({ ...(await readMailerOptions(flags)), retry: undefined });
  const unsubscribeSecret =
    secretFile === undefined
      ? fromEnvironment('UNSUBSCRIBE_SECRET')
      : await readSecretFile(secretFile, '--unsubscribe-secret-file');
  const suppress = flags.suppress && (await watchSuppression(flags.suppress));
  const onError = (error: MailError): void => void reportFailure(error, Boolean(flags.json));
  // A wrong password should fail the start, but a server that is down should not.
  await mailer.connect().catch((error: unknown) => {
    if (!(error instanceof MailError) || !error.retryable) throw error;
    onError(error);
  });

  const { stop, force } = catchInterrupts(STOPPING);
  const stopped = deferred<void>();
  stop.addEventListener('abort', () => stopped.resolve());
  try {
    const onOutcome = flags.json ? printOutcomeAsJson : printOutcome;
    const options = { name, retry: { attempts, delayMs }, unsubscribeSecret, suppress, onOutcome, onError };
    const worker = await QueueWorker.start(mailer, redis, options);
    note('Waiting for mail. Ctrl-C stops.');
    await stopped.promise;
    await worker.close({ signal: force });
    return force.aborted ? EXIT.interrupted : EXIT.done;
  } finally {
    await mailer.disconnect({ signal: force }).catch(() => {});
  }
}

function printOutcome({ id, address, status, error }: QueueOutcome): void {
  print([new Date().toISOString(), status, id, address, error && inTermsOfFlags(error)].filter(Boolean).join('  '));
}

function printOutcomeAsJson(outcome: QueueOutcome): void {
  printJson({ at: new Date(), ...outcome, error: outcome.error && errorToJson(outcome.error) });
}
