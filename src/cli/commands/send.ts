import { Address } from '../../address/address.js';
import { asBuffer } from '../../content/content.js';
import { formatReply } from '../../errors/wording.js';
import { Mailer } from '../../mailer/mailer.js';
import type { SendOptions } from '../../mailer/send-options.js';
import type { Receipt } from '../../mailer/tally.js';
import type { SendFlags } from '../flags/send.js';
import { readAddresses } from '../input/content.js';
import { readEmail } from '../input/email.js';
import { readBinaryFile } from '../input/files.js';
import { readDkimKey, readMailerOptions } from '../input/mailer-options.js';
import { catchInterrupts } from '../interrupt.js';
import { EXIT, usageError } from '../output/exit-codes.js';
import { print, printableLines, printJson, write } from '../output/terminal.js';

export async function run(flags: SendFlags): Promise<number> {
  if (flags.dryRun) return printEml(flags);
  const from = flags.eml === undefined ? undefined : flags.from;
  const mailer = new Mailer({ ...(await readMailerOptions(flags)), from, allowPartial: flags.allowPartial });
  const message = flags.eml === undefined ? await readEmail(flags) : await readBinaryFile(flags.eml);
  const { stop: signal } = catchInterrupts();
  try {
    const receipt = Buffer.isBuffer(message)
      ? await mailer.sendRaw(message, { signal, envelope: envelopeOf(flags) })
      : await mailer.send(message, { signal });
    const code = exitCodeOfReceipt(receipt);
    if (flags.json) printJson({ ok: code === EXIT.done, ...receipt });
    else printReceipt(receipt);
    return code;
  } finally {
    await mailer.disconnect({ signal }).catch(() => {});
  }
}

function envelopeOf(flags: SendFlags): SendOptions['envelope'] {
  // To the library, an empty sender is the null sender of a bounce.
  if (flags.returnPath === '')
    throw usageError('--return-path is empty. If it comes from a variable, that is not set.');
  const from = flags.returnPath ?? flags.from;
  const to = [...(readAddresses('--to', flags.to) ?? []), ...(readAddresses('--bcc', flags.bcc) ?? [])];
  return {
    from: from && Address.parse(from).address,
    to: to.length > 0 ? to.map(({ address }) => address) : undefined,
  };
}

/** Never "temporary" once somebody has the message, since a script would then send it to all again. */
function exitCodeOfReceipt({ inDoubt, rejected }: Receipt): number {
  if (inDoubt.length > 0) return EXIT.inDoubt;
  return rejected.length > 0 ? EXIT.permanent : EXIT.done;
}

function printReceipt({ messageId, accepted, rejected, inDoubt, reply }: Receipt): void {
  print(`Sent ${messageId} to ${accepted.join(', ')}`);
  print(`The server said: ${formatReply(reply)}`);
  for (const each of rejected) print(`Not sent to ${each.address}${each.reply ? `: ${formatReply(each.reply)}` : ''}`);
  for (const address of inDoubt) print(`In doubt: ${address}`);
}

async function printEml(flags: SendFlags): Promise<number> {
  const eml = asBuffer(await (await readEmail(flags)).toEml({ dkim: await readDkimKey(flags) }));
  if (flags.json) printJson({ ok: true, eml: eml.toString() });
  else write(process.stdout.isTTY ? printableLines(eml.toString()) : eml);
  return EXIT.done;
}
