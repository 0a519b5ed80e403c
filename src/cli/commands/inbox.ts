import { type CommandSpec, type CommonFlags, usageError } from '../command.js';

export const command: CommandSpec<CommonFlags> = {
  examples: 'postwire inbox --help',
  declare() {},
  run: () => Promise.reject(usageError('This command is not built yet.')),
};
