import { createRequire } from 'node:module';
import { Command, CommanderError, type Option } from 'commander';
import type { CommandSpec } from './flags/command-spec.js';
import { dkimKeygen } from './flags/dkim-keygen.js';
import { doctor } from './flags/doctor.js';
import { inspect } from './flags/inspect.js';
import { newsletter } from './flags/newsletter.js';
import { send } from './flags/send.js';
import { verify } from './flags/verify.js';
import { worker } from './flags/worker.js';
import { EXIT, EXIT_CODE_HELP, usageError } from './output/exit-codes.js';

const COMMANDS: CommandSpec<never>[] = [send, newsletter, worker, verify, inspect, doctor, dkimKeygen];
const SECRET_FLAG = /^unknown option '--(password|pass|access-token|token|unsubscribe-secret|secret)'/;

/** Runs the command that `args` name, and gives its exit code. `onParsed` learns whether `--json` was one of its flags. */
export async function runProgram(args: string[], onParsed: (json: boolean) => void): Promise<number> {
  const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };
  const program = new Command('postwire')
    .description('Sends mail over SMTP, and tells you what happened to it.')
    .version(version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ outputError() {} })
    .addHelpText('after', `\nEach command has its flags and an example in: postwire COMMAND --help\n${EXIT_CODE_HELP}`);
  let code: number = EXIT.done;
  for (const spec of COMMANDS) {
    const command = program.command(spec.name).description(spec.summary).option('--json', 'print the result as JSON');
    spec.declare(command);
    command.addHelpText('after', `\nExamples:\n${spec.examples.replace(/^/gm, '  ')}\n${EXIT_CODE_HELP}`);
    command.action(async () => {
      refuseSwallowedFlag(command, args);
      const flags = command.opts();
      onParsed(flags.json === true);
      code = await (await spec.load()).run(flags as never, command.args);
    });
  }
  try {
    await program.parseAsync(args, { from: 'user' });
    return code;
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return EXIT.done;
    if (error.code === 'commander.help') return EXIT.usage;
    throw usageError(explain(error, COMMANDS.find(({ name }) => name === args[0])?.name));
  }
}

/** With an unset variable, `--subject $S --dry-run` would really send, with "--dry-run" as the subject. */
function refuseSwallowedFlag({ options }: Command, args: string[]): void {
  const optionOf = (arg: string | undefined): Option | undefined =>
    options.find(({ long }) => long === arg?.split('=')[0]);
  const at = args.findIndex((arg, index) => !arg.includes('=') && optionOf(arg)?.required && optionOf(args[index + 1]));
  if (at < 0) return;
  const next = optionOf(args[at + 1])!.long;
  throw usageError(`${args[at]} has no value before ${next}. If it comes from a variable, that is not set.`);
}

function explain({ message }: CommanderError, command: string | undefined): string {
  // What follows the = of an unknown flag may be a password.
  const said = message.replace(/^error: /, '').replace(/^(unknown option '[^=']*)=[^]*'/, "$1'");
  const help = `See: ${['postwire', command, '--help'].filter(Boolean).join(' ')}`;
  if (SECRET_FLAG.test(said))
    return `Other users can see a command line, so a secret comes from the environment or a file. ${help}`;
  if (!command && said.startsWith('unknown option'))
    return `Flags go after the command, as in: postwire send --json\n${help}`;
  const advice = said.startsWith('too many arguments')
    ? '\nPut a value that has spaces in quotes, and repeat the flag for each further file or address.'
    : '';
  return `${said[0]!.toUpperCase()}${said.slice(1)}${advice}\n${help}`;
}
