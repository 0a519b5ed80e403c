import type { Command } from 'commander';

export interface CommonFlags {
  json?: boolean;
}

/** What `--help` needs to know of a command. Its code is loaded only when it runs. */
export interface CommandSpec<Flags> {
  name: string;
  summary: string;
  examples: string;
  declare(command: Command): void;
  /** `run` gives the exit code. */
  load(): Promise<{ run: (flags: Flags, args: string[]) => Promise<number> }>;
}
