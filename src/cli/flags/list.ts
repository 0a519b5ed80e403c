import type { Command } from 'commander';

export interface ListFlags {
  emailColumn?: string;
  delimiter?: string;
  listEncoding?: string;
}

export function declareListFlags(command: Command): Command {
  return command
    .option('--email-column <header>', 'the column of addresses (default: Email or the like)')
    .option('--delimiter <character>', 'what parts the columns (default: found out)')
    .option('--list-encoding <charset>', 'if the list is not UTF-8, UTF-16 or Windows-1252');
}
