import { Option } from 'commander';
import type { CommandSpec, CommonFlags } from './command-spec.js';
import { declareListFlags, type ListFlags } from './list.js';
import { collect, parseCount, parseDuration } from './values.js';

export interface VerifyFlags extends CommonFlags, ListFlags {
  list?: string;
  csv?: boolean;
  offline?: boolean;
  dnsServer?: string[];
  timeout?: number;
  concurrency?: number;
  probeFrom?: string;
  clientName?: string;
  probePort?: number;
  greylistWait?: number;
  allowPrivateHosts?: boolean;
}

const PROBE_FLAGS = ['probeFrom', 'clientName', 'probePort', 'greylistWait', 'allowPrivateHosts'];

export const verify: CommandSpec<VerifyFlags> = {
  name: 'verify',
  summary: 'Check addresses by their form, by DNS and, if asked, with their server',
  examples: `postwire verify ann@example.net bob@gmial.com
postwire verify --list readers.csv --csv > checked.csv`,
  declare(command) {
    command
      .argument('[addresses...]')
      .addOption(new Option('--csv', 'print the result as CSV').conflicts('json'))
      .optionsGroup('List:')
      .option('--list <file>', 'a CSV or JSON file, or - for standard input');
    declareListFlags(command)
      .optionsGroup('Checking:')
      .addOption(new Option('--offline', 'ask no name server').conflicts(['dnsServer', ...PROBE_FLAGS]))
      .option('--dns-server <ip>', "as IP or IP:PORT; repeatable (default: the system's)", collect)
      .option('--timeout <time>', 'for one address (default: 30s)', parseDuration)
      .option('--concurrency <count>', 'how many at once (default: 10)', parseCount)
      .optionsGroup('Probing (can get your IP address blocked; see docs/verification.md):')
      .option('--probe-from <address>', "ask each address's server, with this as the sender")
      .option('--client-name <name>', 'the name that your IP address resolves back to')
      .option('--probe-port <number>', 'default: 25', parseCount)
      .option('--greylist-wait <time>', 'ask again after this long, such as 5m', parseDuration)
      .option('--allow-private-hosts', 'also dial addresses that are not public');
  },
  load: () => import('../commands/verify.js'),
};
