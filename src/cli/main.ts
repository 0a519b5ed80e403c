#!/usr/bin/env node
import { EXIT } from './command.js';
import { reportFailure } from './errors.js';
import { runProgram } from './program.js';
import { watchOutput } from './terminal.js';

const args = process.argv.slice(2);
// Bad usage is found before the flags are parsed, and a script wants that as JSON too.
let wantsJson = args.includes('--json');

watchOutput();
// Node's own code for a crash is 1, which here says that the server refused the message.
process.on('uncaughtException', (error) => {
  reportFailure(error, wantsJson);
  process.exit(EXIT.bug);
});
runProgram(args, (json) => (wantsJson = json)).then(
  (code) => (process.exitCode ??= code),
  (error: unknown) => (process.exitCode = reportFailure(error, wantsJson)),
);
