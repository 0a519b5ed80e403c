import { existsSync } from 'node:fs';
import { MailError } from '../../errors/mail-error.js';
import { quote } from '../../errors/wording.js';
import type { ProbeOptions } from '../../verify/options.js';
import type { Verification } from '../../verify/verification.js';
import { Verifier } from '../../verify/verifier.js';
import type { VerifyFlags } from '../flags/verify.js';
import { addressTextOf, type List, openList } from '../input/list.js';
import { createResolver } from '../input/resolver.js';
import { catchInterrupts } from '../interrupt.js';
import { EXIT, exitCodeOf, usageError } from '../output/exit-codes.js';
import { errorToJson } from '../output/failure.js';
import { inTermsOfFlags } from '../output/flag-wording.js';
import { Progress } from '../output/progress.js';
import { note, outputClosed, outputDrained } from '../output/terminal.js';
import { csvFormat, jsonFormat, tableFormat } from '../verify/formats.js';
import { ListOrder } from '../verify/list-order.js';

const LIST_ADDRESS_WIDTH = 32;
/** Asking again later may give an answer. */
const PASSING = ['dns-failure', 'unreachable', 'timeout', 'greylisted', 'temporary-failure', 'rate-limited'];

export async function run(flags: VerifyFlags, addresses: string[]): Promise<number> {
  const resolver = flags.offline ? undefined : createResolver(flags.dnsServer);
  const { timeout: timeoutMs, concurrency } = flags;
  const verifier = new Verifier({ resolver: resolver ?? false, timeoutMs, concurrency, probe: readProbe(flags) });
  const list = await readList(flags, addresses);
  const width = addresses.reduce((most, { length }) => Math.max(most, length), list ? LIST_ADDRESS_WIDTH : 7);
  const format = flags.json ? jsonFormat() : flags.csv ? csvFormat() : tableFormat(Math.min(width, 50));
  const { stop: signal } = catchInterrupts();
  const [order, progress] = [new ListOrder(), new Progress(addresses.length + (list?.count ?? 0))];
  const summary = { deliverable: 0, undeliverable: 0, risky: 0, unknown: 0 };
  let isAnyPassing = false;
  let stop: MailError | undefined;

  format.start();
  try {
    for await (const result of verifier.verifyMany(order.track(allOf(addresses, list)), { signal })) {
      summary[result.verdict]++;
      isAnyPassing ||= PASSING.includes(result.reason);
      progress.advance();
      for (const due of order.accept(result)) format.add(due);
      await outputDrained();
      if (outputClosed.aborted) return EXIT.done;
    }
  } catch (error) {
    if (!(error instanceof MailError)) throw error;
    stop = error;
  } finally {
    progress.end();
    resolver?.cancel();
  }
  for (const result of order.rest()) format.add(result);
  const code = stop ? exitCodeOf(stop) : exitCodeOfResults(summary.undeliverable, isAnyPassing);
  format.end?.({ ok: code === EXIT.done, summary, error: stop && errorToJson(stop) });
  if (!flags.json) noteSummary(summary, flags, stop);
  return code;
}

function exitCodeOfResults(undeliverable: number, isAnyPassing: boolean): number {
  if (undeliverable > 0) return EXIT.permanent;
  return isAnyPassing ? EXIT.temporary : EXIT.done;
}

function readProbe(flags: VerifyFlags): ProbeOptions | undefined {
  const { probeFrom: from, clientName, probePort: port, greylistWait: greylistWaitMs, allowPrivateHosts } = flags;
  if ((from ?? clientName ?? port ?? greylistWaitMs ?? allowPrivateHosts) === undefined) return undefined;
  return { from, clientName, port, greylistWaitMs, allowPrivateHosts } as ProbeOptions;
}

async function readList(flags: VerifyFlags, addresses: string[]): Promise<List | undefined> {
  const file = addresses.find((text) => text === '-' || (!text.includes('@') && existsSync(text)));
  if (file !== undefined) throw usageError(`To check the addresses in a file, use --list ${quote(file, 300)}.`);
  if (flags.list !== undefined) return openList(flags.list, flags);
  if (addresses.length === 0) throw usageError('Give the addresses to check, or --list FILE.');
  return undefined;
}

async function* allOf(addresses: string[], list: List | undefined): AsyncGenerator<string> {
  yield* addresses;
  for await (const row of list?.rows ?? []) yield addressTextOf(row);
}

function noteSummary(summary: Record<Verification['verdict'], number>, flags: VerifyFlags, stop?: MailError): void {
  const counts = Object.entries(summary).filter(([, count]) => count > 0);
  note(counts.map(([verdict, count]) => `${count.toLocaleString('en-US')} ${verdict}`).join(', ') || 'No results');
  if (stop)
    note(stop.code === 'ABORTED' ? 'Stopped before the end of the list.' : `postwire: ${inTermsOfFlags(stop)}`, 'red');
  else if (summary.unknown > 0 && flags.probeFrom === undefined)
    note('Without a probe, a good address is "unknown": only its own server can say more.', 'dim');
}
