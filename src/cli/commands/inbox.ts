import { once } from 'node:events';
import { isIP } from 'node:net';
import { InvalidArgumentError } from 'commander';
import { startInbox } from '../../inbox/inbox.js';
import { collect, type CommandSpec, type CommonFlags, EXIT, parseCount } from '../command.js';
import { catchInterrupts, counted, note, print, printJson } from '../terminal.js';

const MEGABYTE = 1024 * 1024;

interface InboxFlags extends CommonFlags {
  port: number;
  webPort: number;
  host: string;
  allowHost?: string[];
  maxMessages: number;
  maxMegabytes: number;
}

export const command: CommandSpec<InboxFlags> = {
  examples: `postwire inbox
postwire inbox --port 0 --web-port 0 --json
postwire inbox --host 0.0.0.0 --allow-host mail`,
  declare(command) {
    command
      .option('--port <port>', 'takes mail here; 0 is a free port', parsePort, 1025)
      .option('--web-port <port>', 'serves the page and the API here; 0 is a free port', parsePort, 8025)
      .option('--host <address>', 'the address to listen on; the inbox has no login', parseHost, '127.0.0.1')
      .option('--allow-host <name>', 'another name under which the page is reached; repeatable', collectHosts)
      .option('--max-messages <count>', 'keeps this many, and drops the oldest', parseCount, 10_000)
      .option('--max-megabytes <count>', 'keeps this much mail, and drops the oldest', parseCount, 500);
  },
  run,
};

async function run(flags: InboxFlags): Promise<number> {
  const { host, port, webPort, maxMessages, maxMegabytes, allowHost: allowedHosts = [] } = flags;
  const inbox = await startInbox({ host, port, webPort, allowedHosts, maxMessages, maxBytes: maxMegabytes * MEGABYTE });
  const { stop } = catchInterrupts();
  if (flags.json) printJson({ ok: true, smtpUrl: inbox.smtpUrl, webUrl: inbox.webUrl });
  else {
    print(`SMTP_URL=${inbox.smtpUrl}`);
    print(`Read the mail at ${inbox.webUrl}`);
    const kept = `${counted(maxMessages, 'message')} or ${maxMegabytes} MB`;
    note(`It takes any login or none, relays nothing, and keeps the last ${kept}. Ctrl-C stops.`, 'dim');
  }
  if (inbox.isExposed) note(`It listens on ${host}: whoever can reach this machine can read the mail.`, 'yellow');
  await once(stop, 'abort');
  await inbox.close();
  return EXIT.done;
}

function parsePort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError('It must be a port from 0 to 65535.');
}

/** Node takes an empty host, as from an unset variable, to mean every interface. */
function parseHost(text: string): string {
  const host = text.replace(/^\[(.*)\]$/, '$1');
  if (isIP(host) || /^\w[\w.-]*$/.test(host)) return host;
  throw new InvalidArgumentError('It must be a host name or an IP address, without a port.');
}

function collectHosts(text: string, earlier?: string[]): string[] {
  return collect(parseHost(text), earlier);
}
