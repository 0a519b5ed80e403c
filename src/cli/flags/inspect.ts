import type { CommandSpec, CommonFlags } from './command-spec.js';
import { parsePath } from './values.js';

export interface InspectFlags extends CommonFlags {
  headers?: boolean;
  body?: boolean;
  extract?: string;
}

export const inspect: CommandSpec<InspectFlags> = {
  name: 'inspect',
  summary: 'Show an .eml file as a tree, and save its attachments',
  examples: 'postwire inspect invoice.eml --extract attachments',
  declare(command) {
    command
      .argument('<file>', 'an .eml file, or - for standard input')
      .option('--headers', 'show every header')
      .option('--body', 'show the text, or else the HTML')
      .option('--extract <dir>', 'save the attachments here, never over an existing file', parsePath);
  },
  load: () => import('../commands/inspect.js'),
};
