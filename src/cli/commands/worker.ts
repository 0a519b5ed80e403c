import type { Address } from '../../address/address.js';
import { deferred } from '../../async/abort.js';
import { MailError } from '../../errors/mail-error.js';
import { Mailer } from '../../mailer/mailer.js';
import type { QueueOutcome } from '../../queue/outcome.js';
import { QueueWorker } from '../../queue/queue-worker.js';
import { STORE_WARNING } from '../../queue/store.js';
import { SuppressionList } from '../../suppression/suppression-list.js';
import { collect, type CommandSpec, type CommonFlags, EXIT, parseCount, parseDuration, parsePath } from '../command.js';
import { errorToJson, inTermsOfFlags, reportFailure } from '../errors.js';
import { declareQueueFlags, type QueueFlags, readQueueUrl } from '../flags/queue.js';
import {
  declareRateFlags,
  declareServerFlags,
  readMailerOptions,
  reportServerHealth,
  type ServerFlags,
} from '../flags/server.js';
import { watchSuppression } from '../flags/suppression.js';
import { fromEnvironment, readSecretFile } from '../secrets.js';
import { catchInterrupts, note, print, printJson, STOPPING } from '../terminal.js';

interface WorkerFlags extends CommonFlags, ServerFlags, QueueFlags {
  unsubscribeSecretFile?: string;
  suppress?: string[];
  suppressionList?: string;
  retryDelay?: number;
}

export const command: CommandSpec<WorkerFlags> = {
  examples: `export QUEUE_URL=sqlite:outbox.db
postwire worker --connections 4 --rate 10/s`,
  declare(command) {
    declareQueueFlags(command.optionsGroup('Queue:'))
      .option('--unsubscribe-secret-file <file>', 'signs {{ token }} (default: UNSUBSCRIBE_SECRET)')
      .option('--suppress <file>', 'addresses that get no newsletter; read again when it changes; repeatable', collect)
      .option('--suppression-list <file>', 'its entries get no newsletter, also those added later', parsePath)
      .option('--attempts <count>', 'tries after temporary failures, in all (default: 10)', parseCount)
      .option('--retry-delay <time>', 'before the second try; it then doubles (default: 1m)', parseDuration);
    declareServerFlags(declareRateFlags(command));
  },
  run,
};

async function run(flags: WorkerFlags): Promise<number> {
  const { queueName: name, attempts, retryDelay: delayMs, unsubscribeSecretFile: secretFile } = flags;
  const url = await readQueueUrl(flags);
  const mailer = new Mailer({ ...(await readMailerOptions(flags)), retry: undefined });
  reportServerHealth(mailer);
  const unsubscribeSecret =
    secretFile === undefined
      ? fromEnvironment('UNSUBSCRIBE_SECRET')
      : await readSecretFile(secretFile, '--unsubscribe-secret-file');
  const isInFiles = flags.suppress && (await watchSuppression(flags.suppress));
  const list = flags.suppressionList === undefined ? undefined : await SuppressionList.open(flags.suppressionList);
  const suppress = async (address: Address, { listId }: { listId: string | undefined }): Promise<boolean> =>
    Boolean((await isInFiles?.(address)) || (await list?.has(address, { listId })));
  const onError = (error: MailError): void => {
    if (error.diagnosis.reason === STORE_WARNING) note(`Warning: ${inTermsOfFlags(error)}`, 'yellow');
    else reportFailure(error, Boolean(flags.json));
  };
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
    const worker = await QueueWorker.start(mailer, url, options);
    note('Waiting for mail. Ctrl-C stops.');
    await stopped.promise;
    await worker.close({ signal: force });
    return force.aborted ? EXIT.interrupted : EXIT.done;
  } finally {
    await mailer.disconnect({ signal: force }).catch(() => {});
    await list?.close();
  }
}

function printOutcome({ id, address, status, error }: QueueOutcome): void {
  print([new Date().toISOString(), status, id, address, error && inTermsOfFlags(error)].filter(Boolean).join('  '));
}

function printOutcomeAsJson(outcome: QueueOutcome): void {
  printJson({ at: new Date(), ...outcome, error: outcome.error && errorToJson(outcome.error) });
}
