import { Option } from 'commander';
import type { CommandSpec, CommonFlags } from './command-spec.js';
import { parsePath } from './values.js';

export interface DkimKeygenFlags extends CommonFlags {
  domain: string;
  selector: string;
  type: 'rsa' | 'ed25519';
  bits?: string;
  out?: string;
}

export const dkimKeygen: CommandSpec<DkimKeygenFlags> = {
  name: 'dkim-keygen',
  summary: 'Make a DKIM key, and print the DNS record to publish',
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
  load: () => import('../commands/dkim-keygen.js'),
};
