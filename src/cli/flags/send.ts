import { Option } from 'commander';
import type { CommandSpec, CommonFlags } from './command-spec.js';
import { type ContentFlags, declareContentFlags } from './content.js';
import { declareServerFlags, type ServerFlags } from './server.js';
import { collect, parseCount } from './values.js';

export interface SendFlags extends CommonFlags, ServerFlags, ContentFlags {
  to?: string[];
  cc?: string[];
  bcc?: string[];
  calendar?: string;
  priority?: string;
  messageId?: string;
  inReplyTo?: string;
  unsubscribeUrl?: string;
  message?: string;
  eml?: string;
  allowPartial?: boolean;
  dryRun?: boolean;
}

/** A ready message is sent as it is, so only its envelope can be set. */
const NOT_WITH_EML =
  `message subject text textFile html htmlFile attach inline replyTo cc listId header encoding calendar
  priority messageId inReplyTo unsubscribeUrl dryRun`.split(/\s+/);

export const send: CommandSpec<SendFlags> = {
  name: 'send',
  summary: 'Send one message',
  examples: `export SMTP_URL=smtp://user:password@smtp.example.com
postwire send --from shop@example.com --to ann@example.net --subject Hi --text Hello
df -h | postwire send --from cron@example.com --to ops@example.com --subject Disks
postwire send --eml saved.eml`,
  declare(command) {
    command
      .optionsGroup('Message:')
      .option('--to <addresses>', 'one or several; repeatable', collect)
      .option('--cc <addresses>', 'likewise', collect)
      .option('--bcc <addresses>', 'likewise', collect);
    declareContentFlags(command)
      .option('--calendar <file>', 'an invitation, as an .ics file')
      .option('--priority <level>', 'high, normal or low')
      .option('--message-id <id>', 'default: a new one')
      .option('--in-reply-to <id>', 'the Message-ID that this answers')
      .option('--unsubscribe-url <url>', 'for the List-Unsubscribe header')
      .option('--message <file>', 'the fields as JSON, or - for standard input; flags win over it')
      .addOption(new Option('--eml <file>', 'a ready message, or - for standard input').conflicts(NOT_WITH_EML))
      .optionsGroup('Sending:')
      .option('--allow-partial', 'send to those whom the server accepts (default: all or none)')
      .option('--attempts <count>', 'tries after temporary failures, in all (default: 3)', parseCount)
      .option('--dry-run', 'print the message as .eml and send nothing');
    declareServerFlags(command);
  },
  load: () => import('../commands/send.js'),
};
