import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { Option } from 'commander';
import { dkimRecordName, dkimRecordOf } from '../../dkim/keys.js';
import { systemCodeOf } from '../../errors/mail-error.js';
import { quote } from '../../errors/wording.js';
import { type CommandSpec, type CommonFlags, EXIT, parsePath, usageError } from '../command.js';
import { unwritable } from '../files.js';
import { readDnsFlag } from '../flags/dns.js';
import { printableLines, printJson, write } from '../terminal.js';

interface DkimKeygenFlags extends CommonFlags {
  domain: string;
  selector: string;
  type: 'rsa' | 'ed25519';
  bits?: string;
  out?: string;
}

export const command: CommandSpec<DkimKeygenFlags> = {
  examples: 'postwire dkim-keygen --domain example.com --selector mail',
  declare(command) {
    command
      .requiredOption('--domain <domain>', 'the domain that you send from')
      .option('--selector <name>', "tells this key from the domain's others", 'postwire')
      .addOption(
        new Option('--type <type>', 'many receivers check only RSA').choices(['rsa', 'ed25519']).default('rsa'),
      )
      .addOption(new Option('--bits <size>', 'for RSA, by default 2048').choices(['1024', '2048', '3072', '4096']))
      .option('--out <file>', 'for the private key (default: SELECTOR.DOMAIN.pem)', parsePath);
  },
  run,
};

async function run(flags: DkimKeygenFlags): Promise<number> {
  const domain = readDnsFlag('--domain', flags.domain, 'example.com');
  const selector = readDnsFlag('--selector', flags.selector, 'mail');
  if (flags.bits !== undefined && flags.type !== 'rsa') throw usageError('--bits is only for an RSA key.');
  const { privateKey } =
    flags.type === 'rsa'
      ? generateKeyPairSync('rsa', { modulusLength: Number(flags.bits ?? 2048) })
      : generateKeyPairSync('ed25519');
  const keyFile = flags.out ?? `${selector}.${domain}.pem`;
  saveKey(keyFile, privateKey.export({ type: 'pkcs8', format: 'pem' }));

  const [name, value] = [dkimRecordName(selector, domain), dkimRecordOf(privateKey)];
  // A string of a TXT record has at most 255 bytes (RFC 1035 §3.3).
  const zoneLine = `${name}. IN TXT ( "${value.match(/.{1,255}/g)!.join('" "')}" )`;
  if (flags.json) {
    printJson({ ok: true, keyFile, domain, selector, record: { name, type: 'TXT', value }, zoneLine });
    return EXIT.done;
  }
  const key = `--dkim-selector ${selector} --dkim-key ${/^[\w./-]+$/.test(keyFile) ? keyFile : quote(keyFile, 300)}`;
  write(
    printableLines(`Wrote the private key to ${keyFile}. Keep it secret.

Publish this TXT record. Many DNS hosts want the name without ".${domain}".
  Name:  ${name}
  Value: ${value}

Or in a zone file:
  ${zoneLine}

Check it:  postwire doctor --domain ${domain} ${key}
Sign with: --dkim-domain ${domain} ${key}
`),
  );
  return EXIT.done;
}

function saveKey(path: string, pem: string | Buffer): void {
  try {
    writeFileSync(path, pem, { mode: 0o600, flag: 'wx' });
  } catch (error) {
    if (systemCodeOf(error) !== 'EEXIST') throw unwritable(path, error);
    throw usageError(`${quote(path, 300)} exists, and may be a key in use. Choose another --selector or --out.`);
  }
}
